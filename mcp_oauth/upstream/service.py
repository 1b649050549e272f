"""A valid token at the provider, for a caller that never sees storage."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from typing import Any
from uuid import UUID

from asgiref.sync import sync_to_async
from django import db
from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone
from django.views.decorators.debug import sensitive_variables

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.models import Client, UpstreamSession, apart, database
from mcp_oauth.upstream import lifetime, renewal, vault
from mcp_oauth.upstream.results import (
    Credential,
    NoRefreshToken,
    ProviderUnavailable,
    SessionEnded,
    SessionNotFound,
    UpstreamError,
)

MARGIN = timedelta(seconds=30)
AHEAD_OF_TIME = timedelta(minutes=5)


def get_valid_token(auth: Any) -> Credential:
    """Public. `auth` is `request.auth`. Raises an UpstreamError, which `protect` answers for."""
    return credential_for(auth)


async def aget_valid_token(auth: Any) -> Credential:
    """Public. `get_valid_token` for async code."""
    return await sync_to_async(credential_for)(auth)


@sensitive_variables()
def credential_for(auth: Any, rejected: Credential | None = None) -> Credential:
    """`rejected` forces a refresh, unless someone has replaced that token already."""
    resource = get_config().resource(auth.resource)
    if resource is None or resource.upstream is None:
        raise ImproperlyConfigured(f"The resource {auth.resource} has no UPSTREAM.")
    try:
        return _valid(auth.family_id, resource.upstream, rejected)
    except SessionEnded as error:
        auth._ended = error
        raise
    except db.Error as error:
        raise ProviderUnavailable(f"Our database: {type(error).__name__}") from error


def token_for_server(client: Client, tsid: UUID) -> Credential:
    """A session of someone else's resource looks like none at all."""
    sessions = UpstreamSession.objects.filter(
        pk=tsid, family__revoked_at=None, client__disabled=False
    )
    session = sessions.select_related("family", "user").first()
    if session is None or session.family is None or not session.user.is_active:
        raise SessionNotFound()
    resource = get_config().resource(session.family.resource)
    if not (resource and resource.upstream and client.is_bound_to(resource)):
        raise SessionNotFound()
    return _valid(session.family.pk, resource.upstream)


def before_transaction(auth: Any) -> None:
    """SQLite has one writer, so once the view's transaction is open we cannot commit beside it."""
    if db.connections[database()].vendor == "sqlite":
        with suppress(ProviderUnavailable, ImproperlyConfigured):
            credential_for(auth)


def renew_ahead() -> Iterator[UpstreamError | None]:
    """Refresh the sessions in use that are about to expire. This is not activity."""
    due = UpstreamSession.objects.in_use().filter(
        has_refresh_token=True, expires_at__lte=timezone.now() + AHEAD_OF_TIME
    )
    for pk in list(due.exclude(family=None).values_list("pk", flat=True)):
        session = due.filter(pk=pk).first()  # A request may have seen to it by now.
        if session and (provider := get_config().upstreams.get(session.provider)):
            try:
                problem = renewal.renew(session, provider).last_error
                yield ProviderUnavailable(problem) if problem else None
            except UpstreamError as error:
                yield error


def _valid(family_id: UUID, provider: Provider, rejected: Credential | None = None) -> Credential:
    sessions = UpstreamSession.objects.in_use().filter(provider=provider.name)
    try:
        session = sessions.filter(family=family_id).first()
        if session is None:
            raise SessionNotFound()
        lifetime.note_activity(session)
        return _from(session, provider, rejected)
    except SessionEnded as error:
        lifetime.end(family_id, error)
        raise


def _from(session: UpstreamSession, provider: Provider, rejected: Credential | None) -> Credential:
    def usable(session: UpstreamSession) -> Credential | None:
        credential = Credential(vault.read(session).access_token)
        return None if session.expires_within(timedelta()) or credential == rejected else credential

    current = usable(session)
    if current and not (session.has_refresh_token and session.expires_within(MARGIN)):
        return current
    if not session.has_refresh_token:
        raise NoRefreshToken()
    is_paused = session.retry_at is not None and timezone.now() < session.retry_at
    if is_paused and (current or session.last_error):
        return current or _unavailable(session)
    try:
        session = apart(renewal.renew, session, provider)
    except ProviderUnavailable as error:
        session.last_error = error.detail
    return usable(session) or _unavailable(session)


def _unavailable(session: UpstreamSession) -> Credential:
    raise ProviderUnavailable(session.last_error or "The new token is no better than the old.")
