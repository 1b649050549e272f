"""Routes that exist only while their feature is on, so that they shadow none of the host's."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from django.http import HttpRequest
from django.urls import Resolver404, ResolverMatch, resolve
from django.urls.resolvers import RegexPattern, URLPattern

from mcp_oauth import conf

# It is given the settings, and the route's own arguments.
Condition = Callable[..., object]
_passed_over: ContextVar[Condition | None] = ContextVar("passed_over", default=None)


class _ConditionalPattern(RegexPattern):
    def __init__(self, regex: str, name: str | None, condition: Condition) -> None:
        super().__init__(regex, name=name, is_endpoint=True)
        self.condition = condition

    def match(self, path: str) -> Any:
        found = super().match(path)
        if not found or conf.problems() or _passed_over.get() is self.condition:
            return None
        return found if self.condition(conf.get_config(), **found[2]) else None


def re_path_if(
    condition: Condition, regex: str, view: Callable[..., Any], name: str | None = None
) -> URLPattern:
    return URLPattern(_ConditionalPattern(regex, name, condition), view, name=name)


def resolve_without(condition: Condition, request: HttpRequest) -> ResolverMatch | None:
    """Where the request would have gone if the routes with this condition did not exist."""
    token = _passed_over.set(condition)
    try:
        return resolve(request.path_info, getattr(request, "urlconf", None))
    except Resolver404:
        return None
    finally:
        _passed_over.reset(token)
