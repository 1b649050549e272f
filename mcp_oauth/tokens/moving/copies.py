"""The rows that stand for one of DOT's connections here."""

from dataclasses import dataclass
from datetime import timedelta

from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import Client, ImportedConnection, Token, TokenFamily
from mcp_oauth.strings import uris
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.moving import dot


@dataclass(frozen=True)
class Copy:
    family: TokenFamily
    tokens: list[Token]
    record: ImportedConnection


def copy_of(theirs: dot.Connection, client: Client, resource: Resource, scopes: list[str]) -> Copy:
    family, now = _family(theirs, client, resource, scopes), timezone.now()
    lives = []
    if theirs.access.expires > now:
        lives.append((Token.Kind.ACCESS, theirs.access, theirs.access.expires))
    if theirs.refresh:
        ours = now + timedelta(seconds=get_config().refresh_token_seconds)
        sooner = min(ours, theirs.refresh_deadline or ours)
        lives.append((Token.Kind.REFRESH, theirs.refresh, sooner))
    tokens, family.expires_at = [], now
    for kind, original, end in lives:
        expires = minting.within_family_life(family, end)
        row = minting.new_row(family, kind, scopes, original.created, expires)
        row.token_checksum = original.token_checksum  # DOT's digest is the same as ours.
        family.expires_at = max(family.expires_at, expires)
        tokens.append(row)
    record = ImportedConnection(
        checksum=theirs.checksum,
        access_checksum=theirs.access.token_checksum,
        chain=theirs.chain,
        client_pk=client.pk,
        family_id=family.pk,
    )
    return Copy(family, tokens, record)


def _family(
    theirs: dot.Connection, client: Client, resource: Resource, scopes: list[str]
) -> TokenFamily:
    family = TokenFamily(
        client=client, user=theirs.user, resource=resource.url, scope=" ".join(scopes)
    )
    if "client_credentials" in client.grant_types and not theirs.refresh:
        family.grant = TokenFamily.Grant.CLIENT_CREDENTIALS
    if theirs.refresh:
        # A refresh that repeats DOT's scopes then gets all that they were mapped to.
        family.first_request = {
            "asked": [name for name in theirs.access.scope.split() if name in resource.scopes],
            "offered": list(resource.scopes),
            "by_origin": any(
                uris.is_origin_of(url, resource.url) for url in theirs.refresh.resource or ()
            ),
        }
    return family
