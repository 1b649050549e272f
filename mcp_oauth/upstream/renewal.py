"""Refreshing a session at its provider, exactly once however many workers ask.

The lock is a lease in the session's row. No transaction stays open while the provider is called,
it works alike on every database, and the lease of a worker that was killed simply runs out.
"""

import time
from datetime import timedelta
from typing import Any

from django.db import OperationalError, connections
from django.db.models import F, Q
from django.utils import timezone

from mcp_oauth.conf import Provider
from mcp_oauth.models import TokenFamily, UpstreamSession, database
from mcp_oauth.upstream import lifetime, oidc, vault
from mcp_oauth.upstream import provider as oauth
from mcp_oauth.upstream.results import ProviderUnavailable, RefreshFailed, SessionNotFound

LEASE = timedelta(seconds=25)  # Longer than the transport lets a call take.
PAUSE = timedelta(seconds=1.5)  # Between attempts. Clients are told to retry after 2 seconds.
WAIT_SECONDS = 12
_POLL_SECONDS = 0.05


def renew(session: UpstreamSession, provider: Provider) -> UpstreamSession:
    """The session after one attempt to refresh it, ours or another worker's.

    An attempt that may go better next time is not raised; it leaves `last_error` set.
    """
    deadline, seen = time.monotonic() + WAIT_SECONDS, session.version
    row = UpstreamSession.objects.filter(pk=session.pk)
    endpoints = oidc.endpoints_of(provider)  # Before the lease, which leaves no time for it.
    while session.version == seen:
        now = timezone.now()
        is_free = Q(leased_until=None) | Q(leased_until__lte=now)
        may_be_free = session.leased_until is None or session.leased_until <= now
        if may_be_free and row.filter(is_free, version=seen).update(leased_until=now + LEASE):
            _attempt(session, provider, endpoints)
        elif time.monotonic() > deadline:
            raise ProviderUnavailable("Another worker's refresh is taking too long.")
        else:
            time.sleep(_POLL_SECONDS)
        session = row.first() or _raise_gone(session)
    return session


def _attempt(session: UpstreamSession, provider: Provider, endpoints: oidc.Endpoints) -> None:
    assert session.family_id  # noqa: S101
    try:
        old = vault.read(session)
        new = oauth.refresh(provider, endpoints, old.refresh_token)
        if provider.issuer and new.id_token and oidc.subject_in(new.id_token) != session.subject:
            raise RefreshFailed("The new ID token is about someone else.")
    except RefreshFailed as error:
        raise lifetime.end(session.family_id, error) from None
    except ProviderUnavailable as error:
        _release(session, last_error=error.detail or "No answer.")
        return
    columns = vault.columns(session, new.after(old))
    if new.access_token:
        _release(session, **columns, last_error="", refreshed_at=timezone.now())
    else:  # The rotated refresh token is worth keeping all the same.
        columns["expires_at"] = session.expires_at
        _release(session, **columns, last_error="It gave no access token.")


def _release(session: UpstreamSession, **columns: Any) -> None:
    columns |= {"version": F("version") + 1, "leased_until": None}
    row = UpstreamSession.objects.filter(pk=session.pk)
    if "encrypted_tokens" not in columns:
        row = row.filter(version=session.version)
    try:
        row.update(retry_at=timezone.now() + PAUSE, **columns)
    except OperationalError:
        # The connection sat idle during the call, and this write is the only copy of the token.
        connections[database()].close_if_unusable_or_obsolete()
        row.update(retry_at=timezone.now() + PAUSE, **columns)


def _raise_gone(session: UpstreamSession) -> UpstreamSession:
    """Those who waited get the same error as the worker that called."""
    refused = RefreshFailed()
    family = TokenFamily.objects.filter(pk__in=[session.family_id])
    raise refused if family.filter(revoked_reason=refused.reason.code) else SessionNotFound()
