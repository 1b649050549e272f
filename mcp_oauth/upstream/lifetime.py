"""Keeping a session that is in use, and ending one that is over."""

from datetime import timedelta
from uuid import UUID

from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.models import Token, UpstreamSession, apart
from mcp_oauth.tokens.revocation import revoke_family
from mcp_oauth.upstream.results import SessionEnded, SessionNotFound


def keep_alive(token: Token, provider: Provider) -> None:
    """Every guarded request is activity, whether or not its tool needs the provider."""
    sessions = UpstreamSession.objects.in_use().filter(provider=provider.name)
    session = sessions.filter(family=token.family_id).only("last_used_at").first()
    if session is None:
        error = end(token.family_id, SessionNotFound())
        raise error.about(token.client_id, token.family_id, token.user_id)
    note_activity(session)


def note_activity(session: UpstreamSession) -> None:
    now = timezone.now()
    resolution = min(60, (get_config().upstream_idle_seconds or 600) / 10)
    if session.last_used_at <= now - timedelta(seconds=resolution):
        apart(lambda: UpstreamSession.objects.filter(pk=session.pk).update(last_used_at=now))


def end(family_id: UUID, error: SessionEnded) -> SessionEnded:
    """With the family gone too, the client cannot refresh its way back to a dead session."""
    apart(revoke_family, family_id, error.reason.code, error.detail)
    return error
