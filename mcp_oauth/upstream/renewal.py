"""Refreshing a session at its provider, exactly once however many workers ask.

The lock is a lease in the session's row. No transaction stays open while the provider is called,
it works alike on every database, and the lease of a worker that was killed simply runs out.

The attempt runs in a thread that outlives the request if it must: once the provider has spent
our refresh token, its answer is the only copy of the next, however late it comes.
"""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from datetime import timedelta
from threading import Thread
from typing import Any, NoReturn

from django import db
from django.db.models import F, Q
from django.utils import timezone

from mcp_oauth.conf import Provider
from mcp_oauth.models import TokenFamily, UpstreamSession, database
from mcp_oauth.upstream import lifetime, oidc, vault
from mcp_oauth.upstream import provider as oauth
from mcp_oauth.upstream.results import (
    ProviderUnavailable,
    RefreshFailed,
    SessionEnded,
    SessionNotFound,
)

LEASE = timedelta(seconds=10)
PAUSE = timedelta(seconds=1.5)  # Between attempts. Clients are told to retry after 2 seconds.
WAIT_SECONDS = 12
_PERSIST_SECONDS = 120  # How long an attempt keeps its lease, and then tries to store its result.


def renew(session: UpstreamSession, provider: Provider) -> UpstreamSession:
    """The session after one attempt to refresh it, ours or another worker's.

    An attempt that may go better next time is not raised; it leaves `last_error` set.
    """
    deadline, seen = time.monotonic() + WAIT_SECONDS, session.version
    row = UpstreamSession.objects.filter(pk=session.pk)
    while session.version == seen:
        now = timezone.now()
        if time.monotonic() > deadline:
            raise ProviderUnavailable("The refresh is taking too long.")
        free = row.filter(Q(leased_until=None) | Q(leased_until__lte=now), version=seen)
        if (session.leased_until or now) <= now and free.update(leased_until=now + LEASE):
            _start(session, provider)
        else:
            time.sleep(0.05)
        session = row.first() or _raise_gone(session)
    return session


def _start(session: UpstreamSession, provider: Provider) -> None:
    def in_thread() -> None:
        try:
            _attempt(session, provider)
        finally:
            db.connections.close_all()

    if db.connections[database()].in_atomic_block:  # Then no other connection could write.
        _attempt(session, provider)
    else:
        Thread(target=in_thread).start()


def _attempt(session: UpstreamSession, provider: Provider) -> None:
    assert session.family_id  # noqa: S101
    try:
        old = vault.read(session)
        new = _call_holding_lease(session, provider, old.refresh_token)
        if provider.issuer and new.id_token and oidc.subject_in(new.id_token) != session.subject:
            raise RefreshFailed("The new ID token is about someone else.")
    except SessionEnded as error:
        lifetime.end(session.family_id, error)
        return
    except ProviderUnavailable as error:
        _release(session, last_error=error.detail or "No answer.")
        return
    columns = vault.columns(session, new.after(old)) | {"refreshed_at": timezone.now()}
    if not new.access_token:  # The rotated refresh token is worth keeping all the same.
        columns["expires_at"] = session.expires_at
    _release(session, **columns, last_error="" if new.access_token else "It gave no access token.")


def _call_holding_lease(session: UpstreamSession, provider: Provider, token: str) -> vault.Tokens:
    ours = UpstreamSession.objects.filter(pk=session.pk, version=session.version)
    deadline = time.monotonic() + _PERSIST_SECONDS
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(oauth.refresh, provider, token)
        while wait([call], LEASE.total_seconds() / 4).not_done and time.monotonic() < deadline:
            with suppress(db.Error):
                ours.update(leased_until=timezone.now() + LEASE)
        return call.result()


def _release(session: UpstreamSession, **columns: Any) -> None:
    # Only a later success may keep this result out.
    row = UpstreamSession.objects.filter(pk=session.pk, refreshed_at=session.refreshed_at)
    columns |= {"version": F("version") + 1, "leased_until": None}
    connection, deadline = db.connections[database()], time.monotonic() + _PERSIST_SECONDS
    while True:
        try:
            row.update(retry_at=timezone.now() + PAUSE, **columns)
        except db.Error:
            if connection.in_atomic_block or time.monotonic() > deadline:
                raise
            connection.close()
            time.sleep(0.1)
        else:
            return


def _raise_gone(session: UpstreamSession) -> NoReturn:
    refused = RefreshFailed()
    family = TokenFamily.objects.filter(pk__in=[session.family_id])
    raise refused if family.filter(revoked_reason=refused.reason.code) else SessionNotFound()
