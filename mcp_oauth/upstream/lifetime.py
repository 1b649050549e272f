"""Keeping a session that is in use, and ending one that is over."""

from contextlib import suppress
from uuid import UUID

from django.db import OperationalError
from django.db.models import DateTimeField, UUIDField
from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.models import Token, UpstreamSession, apart
from mcp_oauth.models.prepared import Param, PreparedSelect, PreparedUpdate
from mcp_oauth.tokens.revocation import revoke_family
from mcp_oauth.upstream.results import SessionEnded, SessionNotFound

_find = PreparedSelect(lambda: UpstreamSession.objects.filter(family=Param("family", UUIDField)))
_note_use = PreparedUpdate(
    lambda: UpstreamSession.objects.filter(pk=Param("id", UUIDField)),
    last_used_at=Param("now", DateTimeField),
)


def keep_alive(token: Token, provider: Provider) -> None:
    """Every guarded request is activity, whether or not its tool needs the provider."""
    try:
        use(token.family_id, provider)
    except SessionEnded as error:
        raise end(token.family_id, error).about(
            token.client_id, token.family_id, token.user_id
        ) from None


def use(family_id: UUID, provider: Provider) -> UpstreamSession:
    """The family's session, with this use noted."""
    session, now, idle = _find(family=family_id), timezone.now(), get_config().upstream_idle_seconds
    unused_for = (now - session.last_used_at).total_seconds() if session else 0
    if session is None or session.provider != provider.name or (idle and unused_for >= idle):
        raise SessionNotFound()
    if unused_for >= min(60, (idle or 600) / 10):
        with suppress(OperationalError):  # Bookkeeping is no reason to fail a call.
            apart(lambda: _note_use(id=session.pk, now=now))
    return session


def end(family_id: UUID, error: SessionEnded) -> SessionEnded:
    """With the family gone too, the client cannot refresh its way back to a dead session."""
    apart(revoke_family, family_id, error.reason.code, error.detail)
    return error
