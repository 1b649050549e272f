"""`protect`, for Django views."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial, wraps
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.contrib.auth.models import AnonymousUser
from django.db import Error
from django.http import (
    FileResponse,
    HttpRequest,
    HttpResponse,
    HttpResponseBase,
    StreamingHttpResponse,
)

from mcp_oauth.guard import streams
from mcp_oauth.guard.core import Admission, Guard
from mcp_oauth.host import extras, runtime
from mcp_oauth.http.responses import add_headers, exempt_from_login_and_transactions
from mcp_oauth.refusals.errors import SessionEnded, UpstreamError
from mcp_oauth.tokens.access import Access
from mcp_oauth.tokens.revocation import revoke_family

AnyView = Callable[..., Any]


def protect(
    view: AnyView | None = None,
    /,
    *,
    scopes: Sequence[str] = (),
    resource: str | None = None,
    tools: Mapping[str, Sequence[str]] | None = None,
    public_tools: Sequence[str] | None = None,
    hide_tools: bool = False,
) -> AnyView:
    """Let a sync or async view be reached only with a bearer token for its resource.

    `scopes` are needed for every request. `tools` maps a tool's name to those needed besides.
    The view finds the token's user in `request.user` and an Access in `request.auth`.

    With `public_tools`, a request with no token may do the handshake, list tools and call those;
    its user is anonymous and its `auth` is None. `hide_tools` lists only what can be called.
    """
    guard = Guard(
        scopes=scopes,
        resource=resource,
        tools=tools,
        public_tools=public_tools,
        hide_tools=hide_tools,
    )

    def decorate(view: AnyView) -> AnyView:
        is_async = iscoroutinefunction(view) or iscoroutinefunction(type(view).__call__)
        guarded = wraps(view)((_guard_async if is_async else _guard_sync)(guard, view))
        guarded.csrf_exempt = True  # type: ignore[attr-defined]
        guarded.mcp_oauth_guard = guard  # type: ignore[attr-defined]  # For the system checks.
        return exempt_from_login_and_transactions(guarded)

    return decorate(view) if view else decorate


def sign_in(request: HttpRequest, access: Access | None) -> None:
    """Replace whatever the session's cookie said."""
    user = access.user if access else AnonymousUser()

    async def auser() -> Any:
        return user

    request.user, request.auser = user, auser
    request.auth = access  # type: ignore[attr-defined]


def _guard_sync(guard: Guard, view: AnyView) -> AnyView:
    def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        outcome = guard.check(request)
        if not isinstance(outcome, Admission):
            return outcome
        sign_in(request, outcome.access)
        try:
            with _request_transactions(view, outcome):
                response: HttpResponseBase = view(request, *args, **kwargs)
            _finish(response, outcome)
        except UpstreamError as error:
            return upstream_failure(guard, request, outcome.access, error)
        if streams.is_event_stream(response):
            runtime.release_connections()
        return response

    return guarded


def _guard_async(guard: Guard, view: AnyView) -> AnyView:
    async def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        outcome = await runtime.in_request_thread(guard.check, request, pooled_only=True)
        if not isinstance(outcome, Admission):
            return outcome
        sign_in(request, outcome.access)
        try:
            response: HttpResponseBase = await view(request, *args, **kwargs)
            _finish(response, outcome)
        except UpstreamError as error:
            failure = partial(upstream_failure, guard, request, outcome.access, error)
            return await runtime.in_request_thread(failure, pooled_only=True)
        if streams.is_event_stream(response):
            await runtime.in_request_thread(runtime.release_connections)
        return response

    return guarded


def _request_transactions(view: AnyView, admission: Admission) -> ExitStack:
    """ATOMIC_REQUESTS, begun after the guard, so that a failing view undoes only its own work."""
    aliases = runtime.atomic_aliases(view)
    if aliases and admission.access and admission.resource.upstream:
        extras.upstream().refresh_before_transaction(admission.access)
    return runtime.transactions(aliases)


def _finish(response: object, admission: Admission) -> None:
    if ended := admission.ending:
        raise ended
    if isinstance(response, HttpResponseBase):  # Anything else is for the caller to deal with.
        add_headers(response, admission.headers)
        if admission.editor:
            admission.editor.apply(response)
    if (
        admission.access
        and isinstance(response, StreamingHttpResponse)
        and not isinstance(response, FileResponse)
    ):
        streams.watch_response(response, admission.access.family_id)


def upstream_failure(
    guard: Guard, request: HttpRequest, access: Access | None, error: UpstreamError
) -> HttpResponse:
    if access is None:
        return guard.refuse(request, error)
    if isinstance(error, SessionEnded):  # Again, since the view's rollback may have undone it.
        with suppress(Error):  # The next request will find the session over, too.
            revoke_family(access.family_id, error.reason.code, error.detail)
    return guard.refuse(request, error.about(access.client_id, access.family_id, access.user.pk))
