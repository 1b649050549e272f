"""Which headers cross the proxy. They are listed, so that none passes because we forgot it."""

import re
from collections.abc import Iterable

from django.core.handlers.asgi import ASGIRequest
from django.http import HttpRequest

_TO_BACKEND = {
    *("accept", "accept-language", "content-language", "content-type", "last-event-id"),
    *("user-agent", "baggage", "traceparent", "tracestate"),
}
_FROM_BACKEND = {
    *("allow", "cache-control", "content-language", "content-type", "vary", "x-request-id"),
    *("retry-after", "ratelimit", "ratelimit-policy"),
    *("x-ratelimit-limit", "x-ratelimit-remaining", "x-ratelimit-reset"),
}
# A tool's parameter may have any name. Elsewhere, a backend could read "_" or "." as "-", and find
# a session id or a tool's name that we never checked.
_MCP_HEADER = re.compile(r"mcp-param-[a-z0-9!#$%&'*+.^_`|~-]+|mcp-[a-z0-9-]+")
_ASCII_VALUE = re.compile(r"[\t -~]*")
# RFC 9110 §5.5. Not for what the guard reads, since a backend may decode the bytes otherwise.
_ANY_VALUE = re.compile(r"[\t -~\x80-\xff]*")


def to_backend(request: HttpRequest) -> dict[str, str]:
    if not isinstance(request, ASGIRequest):
        return _passing(request.headers.items(), _TO_BACKEND)
    # Django drops the names that have an underscore.
    pairs = ((n.decode("latin-1"), v.decode("latin-1")) for n, v in request.scope["headers"])
    return _passing(pairs, _TO_BACKEND)


def from_backend(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    return _passing(pairs, _FROM_BACKEND)


def _passing(pairs: Iterable[tuple[str, str]], allowed: set[str]) -> dict[str, str]:
    """Names in lower case, with the values of a repeated one joined as Django joins them."""
    joined: dict[str, str] = {}
    for given, padded in pairs:
        name, value = given.lower(), padded.strip(" \t")
        joined[name] = f"{joined[name]},{value}" if name in joined else value
    hop_by_hop = {name.strip().lower() for name in joined.get("connection", "").split(",")}
    return {
        name: value
        for name, value in joined.items()
        if (name in allowed or _MCP_HEADER.fullmatch(name))
        and name not in hop_by_hop
        and _is_fit(name, value)
    }


def _is_fit(name: str, value: str) -> bool:
    is_opaque = name == "last-event-id" or name.startswith("mcp-param-")
    return (_ANY_VALUE if is_opaque else _ASCII_VALUE).fullmatch(value) is not None
