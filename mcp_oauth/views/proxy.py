"""The route of each resource that has a BACKEND."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from asgiref.sync import iscoroutinefunction, sync_to_async
from django.http import Http404, HttpRequest, HttpResponseBase
from django.urls import ResolverMatch, get_script_prefix
from django.views.decorators.csrf import csrf_exempt

from mcp_oauth import conf
from mcp_oauth.guard import audience, protect
from mcp_oauth.host import extras, runtime
from mcp_oauth.http.responses import exempt_from_login_and_transactions, json_refusal
from mcp_oauth.http.routes import resolve_without
from mcp_oauth.refusals.errors import Refusal


def has_backend(config: conf.Config, path: str) -> bool:
    if not any(each.backend for each in config.resources):
        return False
    path = (get_script_prefix() + path).removesuffix("/")
    return any(_is_forwarded(each, path) for each in config.possible_at(path))


@exempt_from_login_and_transactions
@csrf_exempt
async def proxy(request: HttpRequest, path: str) -> HttpResponseBase:
    try:
        resource = audience.of_request(request)
    except Refusal as refusal:
        response = await _hand_on(request)
        return response or await runtime.in_request_thread(json_refusal, request, refusal)
    if _is_forwarded(resource, request.path.removesuffix("/")):
        return await _guarded(resource.configured)(request, resource)
    if response := await _hand_on(request):
        return response
    raise Http404


def _leads_to(request: HttpRequest) -> Callable[..., Any] | None:
    """The guarded view that will get this request."""
    with suppress(Refusal):
        resource = audience.of_request(request)
        if _is_forwarded(resource, request.path.removesuffix("/")):
            return _guarded(resource.configured)
    match = _other_hosts_view(request)
    return match.func if match else None


proxy.mcp_oauth_leads_to = _leads_to  # type: ignore[attr-defined]  # For GuardMiddleware.


def _is_forwarded(resource: conf.Resource, path: str) -> bool:
    return bool(resource.backend) and resource.is_at(path)


def _other_hosts_view(request: HttpRequest) -> ResolverMatch | None:
    """A URLconf knows no hosts, so this route also gets other hosts' requests for its path.

    Only a view behind `protect` will do. Any other may count on the CSRF check, the login and the
    transaction that Django has left out for this one.
    """
    match = resolve_without(has_backend, request)
    return match if match and hasattr(match.func, "mcp_oauth_guard") else None


async def _hand_on(request: HttpRequest) -> HttpResponseBase | None:
    if (match := _other_hosts_view(request)) is None:
        return None
    request.resolver_match = match
    view = match.func if iscoroutinefunction(match.func) else sync_to_async(match.func)
    response: HttpResponseBase = await view(request, *match.args, **match.kwargs)
    return response


@lru_cache(maxsize=128)
def _guarded(resource: conf.Resource) -> extras.Forward:
    return protect(
        extras.proxy(),
        resource=resource.url,
        scopes=resource.needed_scopes,
        tools=resource.tool_scopes,
        public_tools=resource.public_tools,
        hide_tools=resource.hide_tools,
    )
