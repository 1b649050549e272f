"""Finding the guarded views in the URLconf."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from django.urls import Resolver404, URLResolver, get_resolver, get_script_prefix, resolve
from django.utils.regex_helper import normalize

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.conf.paths import without_script_prefix
from mcp_oauth.guard.core import Guard
from mcp_oauth.guard.finding import guards_of
from mcp_oauth.resources.address import PLACEHOLDER

_SAMPLES = ("x", "1", "00000000-0000-0000-0000-000000000000")


@dataclass(frozen=True)
class GuardedView:
    guard: Guard
    route: str
    paths: tuple[str, ...]  # Some that it serves, as `request.path`. Empty if we cannot tell.

    @property
    def path(self) -> str | None:
        return next(iter(self.paths), None)


def guarded_views() -> list[GuardedView]:
    return list(_walk(get_resolver().url_patterns, "", ""))


def sample_paths(resource: Resource) -> list[str]:
    """Its own, with and without a final slash. For a pattern, those of some customers."""
    paths = dict.fromkeys(PLACEHOLDER.sub(sample, resource.path) for sample in _SAMPLES)
    return [path + end for path in paths for end in ("", "/")]


def view_at(path: str) -> Any:
    try:
        return resolve(without_script_prefix(path)).func
    except Resolver404:
        return None


def _walk(patterns: Iterable[Any], route: str, regex: str) -> Iterator[GuardedView]:
    for each in patterns:
        whole = (route + str(each.pattern), regex + each.pattern.regex.pattern.removeprefix("^"))
        if isinstance(each, URLResolver):
            yield from _walk(each.url_patterns, *whole)
        else:
            for guard in guards_of(each.callback):
                yield GuardedView(guard, whole[0], _paths_matching(whole[1]))


def _paths_matching(regex: str) -> tuple[str, ...]:
    """The resources' own paths if the route takes any, and otherwise made-up ones."""
    own = dict.fromkeys(
        without_script_prefix(path)[1:]
        for resource in get_config().resources
        for path in sample_paths(resource)
    )
    try:
        matching = [path for path in own if re.fullmatch(regex, path)] or _made_up(regex)
    except (NotImplementedError, ValueError, re.error):  # Too rich a pattern to tell.
        return ()
    return tuple(get_script_prefix() + path for path in matching)


def _made_up(regex: str) -> list[str]:
    template, arguments = normalize(regex)[0]
    paths = (template % dict.fromkeys(arguments, sample) for sample in _SAMPLES)
    return [path for path in paths if re.match(regex, path)]
