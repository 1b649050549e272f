"""Which configured resource a guarded request is for. No answer is an error, never a pass."""

from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.http.peer import host_of
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import quoted_url


def named(url: str | None) -> Resource:
    """The resource with this URL, or with none, the default."""
    config = get_config()
    if resource := config.resource(url) if url else config.default_resource:
        return resource
    raise ImproperlyConfigured(
        f"resource={url!r} is not one of MCP_OAUTH['RESOURCES']. For a pattern, give one "
        "customer's URL."
    )


def of_request(request: HttpRequest, url: str | None = None) -> Resource:
    """The resource with this URL or pattern, or with none, the one that the request is under."""
    resource, issuers = _found(request, url), get_config().issuers
    if issuers.placeholder and issuers.is_astray(resource, host_of(request)):
        raise Refusal(Reason.UNKNOWN_HOST, "The host is another customer's.")
    return resource


def _found(request: HttpRequest, url: str | None) -> Resource:
    config = get_config()
    chosen = (config.resource_or_pattern(url) or named(url)) if url else None
    if chosen and not chosen.placeholders:
        return chosen
    host = host_of(request)
    if chosen:
        found = config.filled_in(chosen, host, request.path)
    else:
        found = config.serving(host, request.path)
    if found:
        return found
    if not chosen and config.resources_on(host) and not config.covering(request.path):
        raise ImproperlyConfigured(
            f"No resource covers the guarded path {request.path!r}. Add its URL to "
            "MCP_OAUTH['RESOURCES'], or pass resource= to the guard."
        )
    raise Refusal(Reason.UNKNOWN_HOST, quoted_url(f"{request.scheme}://{host}{request.path}"))
