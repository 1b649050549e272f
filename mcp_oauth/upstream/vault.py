"""A provider's tokens at rest."""

import json
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from cryptography.fernet import InvalidToken
from django.utils import timezone

from mcp_oauth.conf import Provider
from mcp_oauth.models import Client, UpstreamSession
from mcp_oauth.models.users import User
from mcp_oauth.storage import encryption
from mcp_oauth.upstream import extra_fields
from mcp_oauth.upstream.results import ProviderUnavailable, SessionNotFound

# Workers of the first release fail on any other key under "tokens".
_TOKEN_KEYS = ("access_token", "refresh_token", "id_token", "lifetime")


@dataclass(frozen=True, repr=False)
class Tokens:
    access_token: str
    refresh_token: str = ""
    id_token: str = ""
    lifetime: float | None = None
    scopes: tuple[str, ...] | None = None  # None if the provider did not say.
    fields: dict[str, Any] = field(default_factory=dict)

    def after(self, earlier: "Tokens") -> "Tokens":
        """These, with whatever a refresh left out taken from the earlier ones."""
        return Tokens(
            **{key: getattr(self, key) or getattr(earlier, key) for key in _TOKEN_KEYS},
            scopes=earlier.scopes if self.scopes is None else self.scopes,
            fields=extra_fields.bounded(self.fields, earlier.fields),
        )


def create(
    user: User, client: Client, provider: Provider, subject: str, tokens: Tokens
) -> UpstreamSession:
    session = UpstreamSession(user=user, client=client, provider=provider.name, subject=subject)
    for name, value in columns(session, tokens).items():
        setattr(session, name, value)
    session.save(force_insert=True)
    return session


def columns(session: UpstreamSession, tokens: Tokens) -> dict[str, Any]:
    payload = json.dumps(
        {
            "owner": _owner(session),
            "tokens": {key: getattr(tokens, key) for key in _TOKEN_KEYS},
            "scopes": tokens.scopes,
            "fields": tokens.fields,
        }
    )
    lifetime = tokens.lifetime
    return {
        "encrypted_tokens": encryption.cipher().encrypt(payload.encode()).decode(),
        "has_refresh_token": bool(tokens.refresh_token),
        "expires_at": timezone.now() + timedelta(seconds=lifetime) if lifetime else None,
    }


def read(session: UpstreamSession) -> Tokens:
    try:
        payload = json.loads(encryption.cipher().decrypt(session.encrypted_tokens))
    except InvalidToken:
        raise ProviderUnavailable(f"The session {encryption.UNDECRYPTABLE}") from None
    if payload["owner"] != _owner(session):
        raise SessionNotFound("Its tokens were stored for someone else.")
    scopes = tuple(payload.get("scopes") or ())
    return Tokens(**payload["tokens"], scopes=scopes, fields=payload.get("fields", {}))


def _owner(session: UpstreamSession) -> list[str]:
    """Sealed in with the tokens, so that they are useless in any other row."""
    parts = (session.pk, session.user_id, session.client_id, session.provider, session.subject)
    return [str(part) for part in parts]
