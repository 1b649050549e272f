"""Routes that exist only while their feature is on, so that they shadow none of the host's."""

from collections.abc import Callable
from typing import Any

from django.urls.resolvers import RegexPattern, URLPattern

from mcp_oauth import conf

# It is given the settings, and the route's own arguments.
Condition = Callable[..., object]


class _ConditionalPattern(RegexPattern):
    def __init__(self, regex: str, name: str | None, condition: Condition) -> None:
        super().__init__(regex, name=name, is_endpoint=True)
        self.condition = condition

    def match(self, path: str) -> Any:
        found = super().match(path)
        is_served = found and not conf.problems() and self.condition(conf.get_config(), **found[2])
        return found if is_served else None


def re_path_if(
    condition: Condition, regex: str, view: Callable[..., Any], name: str | None = None
) -> URLPattern:
    return URLPattern(_ConditionalPattern(regex, name, condition), view, name=name)
