"""Making tokens. Nothing here stores them."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from mcp_oauth.conf import get_config
from mcp_oauth.keys import signing
from mcp_oauth.models import Token, TokenFamily
from mcp_oauth.storage.encryption import digest, new_secret
from mcp_oauth.strings.secrecy import Secret
from mcp_oauth.tokens.claims import claims_of, seconds_between

# By these a token is known for ours once its row is gone.
KEY_PREFIX, OPAQUE_PREFIX = "mcpk_", "mcpa_"


@dataclass(frozen=True)
class Minted:
    """A token, and the row that will recognise it."""

    value: str = field(repr=False)
    row: Token

    @property
    def expires(self) -> datetime:
        assert self.row.expires  # noqa: S101  # Only API keys have no expiry.
        return self.row.expires


@dataclass(frozen=True)
class Issued:
    access: Minted
    refresh_token: str | None = field(default=None, repr=False)
    more: dict[str, str] = field(default_factory=dict, repr=False)

    def as_response(self) -> dict[str, Any]:
        body = {
            "access_token": self.access.value,
            "token_type": "Bearer",
            "expires_in": seconds_between(self.access.row.created, self.access.expires),
            "scope": self.access.row.scope,
            **self.more,
        }
        return {**body, "refresh_token": self.refresh_token} if self.refresh_token else body


def within_family_life(family: TokenFamily, expires: datetime) -> datetime:
    lifetime = family.client.family_lifetime if family.client else None
    return min(expires, family.created + lifetime) if lifetime else expires


def access_expiry(family: TokenFamily, now: datetime) -> datetime:
    assert family.client  # noqa: S101  # Only API keys have no client.
    return within_family_life(family, now + family.client.access_lifetime)


def access_token(
    family: TokenFamily, scopes: list[str], now: datetime, kid: str | None = None
) -> Minted:
    row = new_row(family, Token.Kind.ACCESS, scopes, now, access_expiry(family, now))
    if get_config().access_token_format == "opaque":
        return as_opaque(row, OPAQUE_PREFIX + new_secret())
    return as_jwt(row, signing.signer(kid), jti=new_secret())


def refresh_token(family: TokenFamily, now: datetime, value: str) -> Minted:
    lifetime = timedelta(seconds=get_config().refresh_token_seconds)
    expires = within_family_life(family, now + lifetime)
    return as_opaque(new_row(family, Token.Kind.REFRESH, family.scopes, now, expires), value)


def new_row(
    family: TokenFamily, kind: str, scopes: list[str], now: datetime, expires: datetime | None
) -> Token:
    return Token(
        kind=kind,
        generation=family.rotations,
        user_id=family.user_id,
        application_id=family.client_id,
        client_id=family.public_client_id,
        resource=[family.resource],
        scope=" ".join(scopes),
        created=now,
        expires=expires,
        family=family,
    )


def as_opaque(row: Token, value: str) -> Minted:
    row.token_checksum = digest(value)
    return Minted(Secret(value), row)


def as_jwt(row: Token, signer: signing.Signer, jti: str) -> Minted:
    row.signing_key_id = signer.kid
    return as_opaque(row, signer.sign({**claims_of(row), "jti": jti}))
