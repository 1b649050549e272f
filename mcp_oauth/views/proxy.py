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


class BackendPath:
    """A path converter that matches those resources and lets every other path go by."""

    regex = ".*"

    def to_python(self, value: str) -> str:
        path = (get_script_prefix() + value).removesuffix("/")
        resources = () if conf.problems() else conf.get_config().resources
        if not any(each.backend and each.is_at(path) for each in resources):
            raise ValueError(value)
        return value

    def to_url(self, value: str) -> str:
        return value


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
