"""The route of each resource that has a BACKEND."""

from functools import lru_cache

from django.http import Http404, HttpRequest, HttpResponseBase
from django.urls import get_script_prefix
from django.views.decorators.csrf import csrf_exempt

from mcp_oauth import conf
from mcp_oauth.guard import audience, protect
from mcp_oauth.host import extras, runtime
from mcp_oauth.http.responses import exempt_from_login_and_transactions, json_refusal
from mcp_oauth.refusals.errors import Refusal


def has_backend(config: conf.Config, path: str) -> bool:
    path = (get_script_prefix() + path).removesuffix("/")
    return any(each.backend and each.is_at(path) for each in config.resources)


@exempt_from_login_and_transactions
@csrf_exempt
async def proxy(request: HttpRequest, path: str) -> HttpResponseBase:
    try:
        resource = audience.of_request(request)
    except Refusal as refusal:
        return await runtime.in_request_thread(json_refusal, request, refusal)
    if not resource.backend:  # Another host's resource at the same path.
        raise Http404
    return await _guarded(resource.configured)(request, resource)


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
