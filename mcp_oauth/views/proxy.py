"""The route of each resource that has a BACKEND."""

from django.http import HttpRequest, HttpResponseBase
from django.urls import get_script_prefix

from mcp_oauth import conf
from mcp_oauth.guard import protect


class BackendPath:
    """A path converter that matches those resources and lets every other path go by."""

    regex = ".*"

    def to_python(self, value: str) -> str:
        path = (get_script_prefix() + value).rstrip("/")
        resources = () if conf.problems() else conf.get_config().resources
        if not any(each.backend and each.path == path for each in resources):
            raise ValueError(value)
        return value

    def to_url(self, value: str) -> str:
        return value


@protect
async def proxy(request: HttpRequest, path: str) -> HttpResponseBase:
    from mcp_oauth.upstream.proxy import forward

    return await forward(request)
