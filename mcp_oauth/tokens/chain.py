"""A family's refresh tokens, each of which follows from the one before.

Finding the next takes this one, the database and a server key, so none is at rest. Yet a late
racer's token leads to the current one.
"""

from collections import defaultdict
from collections.abc import Collection

from mcp_oauth.models import Token, TokenFamily
from mcp_oauth.models.orm import insert
from mcp_oauth.storage.encryption import derived_secrets, digest
from mcp_oauth.tokens import minting


def successor(family: TokenFamily, value: str) -> str:
    return _under_each_key(family, value)[0]


def current(token: Token, presented: str) -> tuple[str, int]:
    """The newest refresh token and its generation. The caller holds the family's row."""
    later = Token.objects.filter(
        family=token.family_id, kind=Token.Kind.REFRESH, generation__gt=token.generation
    )
    checksums: defaultdict[int, set[str]] = defaultdict(set)
    for generation, checksum in later.values_list("generation", "token_checksum"):
        checksums[generation].add(checksum)
    newest, value = max(checksums, default=token.generation), presented
    for generation in sorted(checksums):
        if (found := _among(checksums[generation], token.family, value)) is None:
            seed = f"{presented}:{newest}"
            twin = _among(checksums[newest], token.family, seed)
            return twin or _add_twin(later.filter(generation=newest)[0], token.family, seed), newest
        value = found
    return value, newest


def _add_twin(row: Token, family: TokenFamily, seed: str) -> str:
    """For when the key that made a link is gone. Using either twin spends both."""
    twin = minting.new_row(family, row.kind, family.scopes, row.created, row.expires)
    twin.generation = row.generation
    minted = minting.as_opaque(twin, successor(family, seed))
    insert(twin)
    return minted.value


def _among(checksums: Collection[str], family: TokenFamily, value: str) -> str | None:
    return next(
        (each for each in _under_each_key(family, value) if digest(each) in checksums), None
    )


def _under_each_key(family: TokenFamily, value: str) -> list[str]:
    return derived_secrets(f"{family.salt}:{value}")
