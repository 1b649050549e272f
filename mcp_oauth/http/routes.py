"""Routes that exist only while their feature is on, so that they shadow none of the host's."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from django.http import HttpRequest
from django.urls import Resolver404, ResolverMatch, resolve
from django.urls.resolvers import RegexPattern, URLPattern

from mcp_oauth import conf
from mcp_oauth.conf import paths

# It is given the settings, and the route's own arguments.
Condition = Callable[..., object]
_passed_over: ContextVar[Condition | None] = ContextVar("passed_over", default=None)
_is_asking_host: ContextVar[bool] = ContextVar("is_asking_host", default=False)


class _ConditionalPattern(RegexPattern):
    def __init__(self, regex: str, name: str | None, condition: Condition) -> None:
        super().__init__(regex, name=name, is_endpoint=True)
        self.condition = condition

    def match(self, path: str) -> Any:
        found = super().match(path)
        if not found or conf.problems() or _passed_over.get() is self.condition:
            return None
        return found if self.condition(conf.get_config(), **found[2]) else None


class _YieldingPattern(RegexPattern):
    """Wraps a pattern, so that it matches nothing for which the host has a route of its own."""

    def __init__(self, route: URLPattern) -> None:
        super().__init__(str(route.pattern), name=route.name, is_endpoint=True)
        self.inner = route.pattern

    def match(self, path: str) -> Any:
        found = self.inner.match(path)
        if not found or _is_asking_host.get():
            return None
        token = _is_asking_host.set(True)
        try:
            is_taken = any(paths.is_hosts_own(each + path) for each in paths.prefixes_of(self))
        finally:
            _is_asking_host.reset(token)
        return None if is_taken else found


def giving_way(route: URLPattern) -> URLPattern:
    return URLPattern(_YieldingPattern(route), route.callback, name=route.name)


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
