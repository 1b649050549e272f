"""Which configured resource a guarded request is for. No answer is an error, never a pass."""

from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest

from mcp_oauth.conf import Resource, get_config


def named(url: str) -> Resource:
    if resource := get_config().resource(url):
        return resource
    raise ImproperlyConfigured(f"resource={url!r} is not one of MCP_OAUTH['RESOURCES'].")


def of_request(request: HttpRequest) -> Resource:
    path = f"{request.path}/"
    covering = [each for each in get_config().resources if path.startswith(f"{each.path}/")]
    longest = max((len(each.path) for each in covering), default=0)
    best = [each for each in covering if len(each.path) == longest]
    if len(best) > 1:
        best = [each for each in best if each.is_on(request.get_host())]
    if len(best) != 1:
        raise ImproperlyConfigured(
            f"No single resource covers the guarded path {request.path!r}. Add its URL to "
            "MCP_OAUTH['RESOURCES'], or pass resource= to the guard."
        )
    return best[0]
