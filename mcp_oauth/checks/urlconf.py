"""Finding the guarded views in the URLconf."""

import inspect
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from django.urls import Resolver404, URLResolver, get_resolver, get_script_prefix, resolve
from django.utils.regex_helper import normalize

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.guard.core import Guard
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


def without_script_prefix(path: str) -> str:
    return "/" + path.removeprefix(get_script_prefix().rstrip("/")).removeprefix("/")


def guards_of(view: Any) -> list[Guard]:
    holders = [view, getattr(view, "auth", None), *_ninja_operations(view)]  # `auth` is mcpz's.
    holders.append(getattr(getattr(view, "view_class", None), "post", None))
    found = [getattr(each, "mcp_oauth_guard", None) for each in holders]
    drf_view = getattr(view, "cls", None)
    classes = getattr(drf_view, "authentication_classes", None)
    # Before another class, ours lets requests with no token by, so the view may be anything.
    last = classes[-1] if isinstance(classes, list | tuple) and classes else None
    if last and hasattr(last, "guard_for"):
        found.append(last.guard_for(drf_view))
    return [each for each in found if isinstance(each, Guard)]


def _ninja_operations(view: Any) -> list[Any]:
    if not (inspect.isfunction(view) and view.__module__ == "ninja.operation"):
        return []
    owner = inspect.getclosurevars(view).nonlocals.get("self")
    return [operation.run for operation in getattr(owner, "operations", ())]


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
