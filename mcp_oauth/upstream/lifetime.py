"""Keeping a session that is in use, and ending one that is over."""

from contextlib import suppress
from dataclasses import dataclass, field, fields
from uuid import UUID

from django.db import OperationalError
from django.db.models import DateTimeField, UUIDField
from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.host.tenancy import Home
from mcp_oauth.models import UpstreamSession
from mcp_oauth.models.orm import Param, PreparedSelect, PreparedUpdate
from mcp_oauth.tokens.access import Access
from mcp_oauth.tokens.revocation import revoke_family
from mcp_oauth.upstream.results import SessionEnded, SessionNotFound

_find = PreparedSelect(lambda: UpstreamSession.objects.filter(family=Param("family", UUIDField)))
_note_use = PreparedUpdate(
    lambda: UpstreamSession.objects.filter(pk=Param("id", UUIDField)),
    last_used_at=Param("now", DateTimeField),
)


@dataclass
class SessionAccess(Access):
    """The Access of a request whose resource has a provider."""

    # MCP servers turn a tool's exception into a result. This lets the guard see it all the same.
    ending: SessionEnded | None = field(default=None, repr=False, compare=False)
    # False where a rollback could take a rotated token with it.
    may_refresh: bool = field(default=True, repr=False, compare=False)
    # A tool may ask from another schema or thread, where the session would seem to be gone.
    home: Home = field(default_factory=Home.current, repr=False, compare=False)


def admit(access: Access, provider: Provider) -> Access:
    """Every guarded request is activity, whether or not its tool needs the provider."""
    assert access.family_id  # noqa: S101  # SITE_TOKENS is not asked where there is a provider.
    try:
        use(access.family_id, provider)
    except SessionEnded as error:
        ended = end(access.family_id, error)
        raise ended.about(access.client_id, access.family_id, access.user.pk) from None
    return SessionAccess(**{each.name: getattr(access, each.name) for each in fields(access)})


def ending_of(access: Access) -> SessionEnded | None:
    return access.ending if isinstance(access, SessionAccess) else None


def use(family_id: UUID, provider: Provider) -> UpstreamSession:
    """The family's session, with this use noted."""
    session, now, idle = _find(family=family_id), timezone.now(), get_config().upstream_idle_seconds
    unused_for = (now - session.last_used_at).total_seconds() if session else 0
    if session is None or session.provider != provider.name or (idle and unused_for >= idle):
        raise SessionNotFound()
    if unused_for >= min(60, (idle or 600) / 10):
        with suppress(OperationalError):  # Bookkeeping is no reason to fail a call.
            outside_transaction(lambda: _note_use(id=session.pk, now=now))
    return session


def end(family_id: UUID, error: SessionEnded) -> SessionEnded:
    """With the family gone too, the client cannot refresh its way back to a dead session."""
    outside_transaction(revoke_family, family_id, error.reason.code, error.detail)
    return error
