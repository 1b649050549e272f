"""Refreshing a session at its provider, exactly once however many workers ask.

The lock is a lease in the session's row. No transaction stays open while the provider is called,
it works alike on every database, and the lease of a worker that was killed simply runs out.

The attempt runs in a thread that outlives the request if it must: once the provider has spent
our refresh token, its answer is the only copy of the next, however late it comes.
"""

import logging
import time
from concurrent.futures import Future, wait
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any, NoReturn

from django import db
from django.db.models import F, Q
from django.utils import timezone

from mcp_oauth.conf import Provider
from mcp_oauth.host import runtime
from mcp_oauth.models import TokenFamily, UpstreamSession
from mcp_oauth.upstream import lifetime, oidc, vault
from mcp_oauth.upstream import provider as oauth
from mcp_oauth.upstream.results import (
    ProviderUnavailable,
    RefreshFailed,
    SessionEnded,
    SessionNotFound,
)

logger = logging.getLogger("mcp_oauth")

LEASE = timedelta(seconds=10)
PAUSE = timedelta(seconds=1.5)  # Between attempts. Clients are told to retry after 2 seconds.
WAIT_SECONDS = 12
_PERSIST_SECONDS = 120  # How long an attempt keeps its lease, and then tries to store its result.


def renew(session: UpstreamSession, provider: Provider) -> UpstreamSession:
    """The session after one attempt to refresh it, ours or another worker's.

    An attempt that may go better next time is not raised; it leaves `last_error` set.
    """
    deadline, seen = time.monotonic() + WAIT_SECONDS, session.version
    attempt: Future[None] | None = None
    while session.version == seen:
        if time.monotonic() > deadline:
            raise ProviderUnavailable("The refresh is taking too long.")
        is_free = session.leased_until is None or session.leased_until <= timezone.now()
        if is_free and runtime.is_in_transaction():  # Then no other connection could write.
            _attempt(session, provider)
        elif is_free and (attempt is None or attempt.done()):
            attempt = runtime.in_background(_attempt, session, provider, must_finish=True)
            attempt.add_done_callback(partial(_log_failure, session))
        runtime.release_connections(pooled_only=True)
        time.sleep(0.05)
        session = UpstreamSession.objects.filter(pk=session.pk).first() or _raise_gone(session)
    return session


def _log_failure(session: UpstreamSession, attempt: Future[None]) -> None:
    if error := attempt.exception():
        trace = None if isinstance(error, db.Error) else error
        message = "Upstream session %s could not be refreshed: %s"
        logger.error(message, session.pk, type(error).__name__, exc_info=trace)


def _attempt(session: UpstreamSession, provider: Provider) -> None:
    now, row = timezone.now(), UpstreamSession.objects.filter(pk=session.pk)
    free = row.filter(Q(leased_until=None) | Q(leased_until__lte=now), version=session.version)
    if session.family_id is None or not free.update(leased_until=now + LEASE):
        return
    try:
        old = vault.read(session)
        new = _call_holding_lease(session, provider, old.refresh_token)
        if provider.issuer and new.id_token and oidc.subject_in(new.id_token) != session.subject:
            raise RefreshFailed("The new ID token is about someone else.")
    except SessionEnded as error:
        # Not if the worker whose lease we took over has come back with its answer.
        if row.filter(refreshed_at=session.refreshed_at).exists():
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
    call = runtime.in_background(oauth.refresh, provider, token, must_finish=True)
    runtime.release_connections(pooled_only=True)
    while wait([call], LEASE.total_seconds() / 4).not_done and time.monotonic() < deadline:
        with suppress(db.Error):
            ours.update(leased_until=timezone.now() + LEASE)
        runtime.release_connections()  # After a failure, the next beat needs a new one anyway.
    return call.result()


def _release(session: UpstreamSession, **columns: Any) -> None:
    # Only a later success may keep this result out.
    row = UpstreamSession.objects.filter(pk=session.pk, refreshed_at=session.refreshed_at)
    if "encrypted_tokens" not in columns:  # A failure must not end another worker's turn.
        row = row.filter(version=session.version)
    columns |= {"version": F("version") + 1, "leased_until": None}
    deadline = time.monotonic() + _PERSIST_SECONDS
    while True:
        try:
            row.update(retry_at=timezone.now() + PAUSE, **columns)
        except db.Error:
            if runtime.is_in_transaction() or time.monotonic() > deadline:
                raise
            runtime.release_connections()
            time.sleep(0.1)
        else:
            return


def _raise_gone(session: UpstreamSession) -> NoReturn:
    refused = RefreshFailed()
    family = TokenFamily.objects.filter(pk__in=[session.family_id])
    raise refused if family.filter(revoked_reason=refused.reason.code) else SessionNotFound()
