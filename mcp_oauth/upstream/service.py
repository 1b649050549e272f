"""A valid token at the provider, for a caller that never sees storage."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import Any
from uuid import UUID

from django import db
from django.core.exceptions import ImproperlyConfigured
from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.host import runtime
from mcp_oauth.host.tenancy import Home
from mcp_oauth.models import Client, UpstreamSession
from mcp_oauth.models.failures import diagnose
from mcp_oauth.models.upstream import SessionQuerySet
from mcp_oauth.storage.encryption import digest
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.access import Access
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


@conceals
def get_valid_token(auth: Any, *, rejected: Credential | None = None) -> Credential:
    """Public. `auth` is `request.auth`. Raises an UpstreamError, which `protect` answers for.

    Pass a credential that the provider's API refused as `rejected`, to have it replaced.
    """
    if auth is None:
        raise SessionNotFound("The call is a public one.")
    resource = get_config().resource(auth.resource)
    if resource is None or resource.upstream is None:
        raise ImproperlyConfigured(f"The resource {auth.resource} has no UPSTREAM.")
    refused = digest(rejected.bearer_token) if rejected else None
    is_held = not getattr(auth, "may_refresh", True) and runtime.is_in_transaction()
    try:
        with getattr(auth, "home", Home()).entered():
            return _valid(auth.family_id, resource.upstream, refused, bool(refused) or not is_held)
    except SessionEnded as error:
        if isinstance(auth, lifetime.SessionAccess):
            auth.ending = error
        raise
    except db.Error as error:
        raise UpstreamError(*diagnose(error)) from error


async def aget_valid_token(auth: Any, *, rejected: Credential | None = None) -> Credential:
    """Public. `get_valid_token` for async code."""
    return await runtime.in_request_thread(partial(get_valid_token, auth, rejected=rejected))


def token_for_server(client: Client, tsid: UUID, rejected_digest: str | None) -> Credential:
    """A session of someone else's resource looks like none at all."""
    session = _of_live_families().filter(pk=tsid).select_related("family", "user").first()
    if session is None or session.family is None or not session.user.is_active:
        raise SessionNotFound()
    resource = get_config().resource(session.family.resource)
    if not (resource and resource.upstream and client.is_bound_to(resource)):
        raise SessionNotFound()
    if not get_config().is_issued_here(resource.url):
        raise SessionNotFound()
    return _valid(session.family.pk, resource.upstream, rejected_digest)


def refresh_before_transaction(auth: Access) -> None:
    """SQLite has one writer, so once the view's transaction is open we cannot commit beside it."""
    if runtime.has_one_writer() and isinstance(auth, lifetime.SessionAccess):
        with suppress(ProviderUnavailable, ImproperlyConfigured):
            get_valid_token(auth)
        auth.may_refresh = False


def renew_ahead() -> Iterator[UpstreamError | None]:
    """Refresh the sessions in use that are about to expire. This is not activity."""
    due = _of_live_families().in_use().filter(has_refresh_token=True)
    due = due.filter(expires_at__lte=timezone.now() + AHEAD_OF_TIME)
    for pk in list(due.values_list("pk", flat=True)):
        session = (
            due.filter(pk=pk).select_related("user").first()
        )  # A request may have seen to it by now.
        provider = session and get_config().upstreams.get(session.provider)
        if session and provider and session.user.is_active:
            try:
                problem = renewal.renew(session, provider).last_error
                yield ProviderUnavailable(problem) if problem else None
            except UpstreamError as error:
                yield error


def _of_live_families() -> SessionQuerySet:
    return UpstreamSession.objects.filter(
        family__revoked_at=None, family__expires_at__gt=timezone.now(), client__disabled=False
    )


def _valid(
    family_id: UUID, provider: Provider, rejected_digest: str | None, may_refresh: bool = True
) -> Credential:
    try:
        session = lifetime.use(family_id, provider)
        credential = _usable(session, rejected_digest)
        if not (credential or session.has_refresh_token):
            raise NoRefreshToken()
        if may_refresh and _is_due(session, credential):
            try:
                session = runtime.outside_transaction(renewal.renew, session, provider)
            except ProviderUnavailable as error:
                session.last_error = error.detail
            credential = _usable(session, rejected_digest)
    except SessionEnded as error:
        lifetime.end(family_id, error)
        raise
    if credential is None:
        raise ProviderUnavailable(session.last_error or "No usable token could be had just now.")
    return credential


def _usable(session: UpstreamSession, rejected_digest: str | None) -> Credential | None:
    tokens = vault.read(session)
    token = tokens.access_token
    is_spent = session.expires_within(timedelta()) or digest(token) == rejected_digest
    return None if is_spent else Credential(token, tokens.scopes or (), tokens.fields)


def _is_due(session: UpstreamSession, current: Credential | None) -> bool:
    is_paused = session.retry_at is not None and timezone.now() < session.retry_at
    if current:
        return session.has_refresh_token and session.expires_within(MARGIN) and not is_paused
    return not (is_paused and session.last_error)
