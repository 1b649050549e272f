"""The one way in which a bearer token is judged."""

from contextlib import suppress
from datetime import datetime, timedelta

from django import db
from django.db.models import Q
from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.encryption import digest
from mcp_oauth.errors import Refusal
from mcp_oauth.models import Token, apart
from mcp_oauth.models.prepared import Param, PreparedSelect
from mcp_oauth.reasons import Reason

USE_RESOLUTION = timedelta(minutes=1)
_BEARER_KINDS = ("", Token.Kind.ACCESS.value, Token.Kind.API_KEY.value)

# A matching digest proves that we issued the token, so no signature is checked here.
_find = PreparedSelect(
    lambda: Token.objects.filter(token_checksum=Param("checksum")),
    {
        "": {
            *("kind", "client_id", "scope", "family", "application", "user", "signing_key_id"),
            *("created", "expires", "used_at", "revoked_at", "last_used_at"),
        },
        "family": {"grant", "resource", "tsid", "revoked_at", "last_used_at"},
        "application": {"disabled", "sliding_expiry", "access_token_seconds", "last_used_at"},
        "user": None,
    },
)


def verify(presented: str, *audiences: Resource) -> Token:
    """The token's row with its family, client and user, if it is good for one of `audiences`."""
    token = _find(checksum=digest(presented))
    if token is None or token.kind not in _BEARER_KINDS:
        raise Refusal(Reason.TOKEN_UNKNOWN)
    if reason := _fault(token, audiences):
        raise Refusal(reason).about(token.client_id, token.family_id, token.user_id)
    return token


def _fault(token: Token, audiences: tuple[Resource, ...]) -> Reason | None:
    if token.revoked_at or token.family.revoked_at:
        return Reason.TOKEN_REVOKED
    if token.is_expired():
        return Reason.TOKEN_SUPERSEDED if token.used_at else Reason.TOKEN_EXPIRED
    if token.application and token.application.disabled:
        return Reason.TOKEN_SUSPENDED
    if token.user and not token.user.is_active:
        return Reason.TOKEN_SUSPENDED
    if get_config().resource(token.family.resource) not in audiences:
        return Reason.WRONG_AUDIENCE
    return None


def note_use(token: Token) -> None:
    """Move last_used_at on the token, its family and its client, at most once a minute each."""
    now = timezone.now()
    stale = [
        row
        for row in (token, token.family, token.application)
        if row and (row.last_used_at is None or row.last_used_at <= now - USE_RESOLUTION)
    ]

    def write() -> None:
        with suppress(db.OperationalError):  # Bookkeeping is no reason to fail a call.
            for row in stale:
                touch(type(row)._default_manager.filter(pk=row.pk), now)

    if stale:
        apart(write)


def touch(rows: db.models.QuerySet[db.models.Model], now: datetime) -> None:
    due = Q(last_used_at=None) | Q(last_used_at__lte=now - USE_RESOLUTION)
    rows.filter(due).update(last_used_at=now)
