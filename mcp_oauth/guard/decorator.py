"""`protect`, for Django views."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial, wraps
from typing import Any

from asgiref.sync import iscoroutinefunction
from django.http import HttpRequest, HttpResponseBase

from mcp_oauth.guard.answer import Answer
from mcp_oauth.guard.core import Admission, Guard
from mcp_oauth.guard.responses import finish, is_event_stream
from mcp_oauth.host import afterwards, extras, runtime
from mcp_oauth.http.responses import exempt_from_login_and_transactions, json_error
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit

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

    `scopes` are needed for every request. `tools` maps a tool's name to those needed besides,
    and "*" to those for every tool that is not named.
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
    return guarded_by(guard, view) if view else partial(guarded_by, guard)


def guarded_by(guard: Guard, view: AnyView) -> AnyView:
    is_async = iscoroutinefunction(view) or iscoroutinefunction(type(view).__call__)
    guarded = wraps(view)((_guard_async if is_async else _guard_sync)(guard, view))
    guarded.csrf_exempt = True  # type: ignore[attr-defined]
    guarded.mcp_oauth_guard = guard  # type: ignore[attr-defined]  # For the system checks.
    return exempt_from_login_and_transactions(guarded)


def _guard_sync(guard: Guard, view: AnyView) -> AnyView:
    def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        admission = guard.admit(request)
        if not isinstance(admission, Admission):
            return admission
        answer = Answer(admission)
        try:
            with _request_transactions(view, admission):
                response: HttpResponseBase = view(request, *args, **kwargs)
            finish(answer, response)
        except Refusal as refusal:
            return admission.refuse(refusal)
        if is_event_stream(answer, response):
            afterwards.before_streaming()
        return response

    return guarded


def _guard_async(guard: Guard, view: AnyView) -> AnyView:
    async def guarded(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponseBase:
        if runtime.is_under_gevent():  # Before any `await`, which would let other requests in.
            audit.log_refusal(unfit := Refusal(Reason.UNDER_GEVENT))
            return json_error(unfit)
        admission = await runtime.in_request_thread(guard.admit, request, pooled_only=True)
        if not isinstance(admission, Admission):
            return admission
        answer = Answer(admission)
        try:
            response: HttpResponseBase = await view(request, *args, **kwargs)
            if answer.asks_site:
                await runtime.in_request_thread(finish, answer, response, pooled_only=True)
            else:
                finish(answer, response)
        except Refusal as refusal:
            return await runtime.in_request_thread(admission.refuse, refusal, pooled_only=True)
        if is_event_stream(answer, response):
            await runtime.in_request_thread(afterwards.before_streaming)
        return response

    return guarded


def _request_transactions(view: AnyView, admission: Admission) -> ExitStack:
    """ATOMIC_REQUESTS, begun after the guard, so that a failing view undoes only its own work."""
    aliases = runtime.atomic_aliases(view)
    if aliases and admission.access and admission.resource.upstream:
        extras.upstream().refresh_before_transaction(admission.access)
    return runtime.transactions(aliases)
