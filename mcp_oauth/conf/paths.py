"""Where the host has put our routes: under any prefix, in any namespace or in none."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from django.conf import settings
from django.urls import (
    NoReverseMatch,
    Resolver404,
    ResolverMatch,
    URLPattern,
    URLResolver,
    get_resolver,
    get_script_prefix,
    get_urlconf,
    resolve,
    reverse,
)
from django.urls.resolvers import RegexPattern, RoutePattern
from django.utils.encoding import escape_uri_path

# The includes that lead to a route, from the outermost.
_Includes = tuple[URLResolver, ...]


@dataclass(frozen=True)
class _Placed:
    """One of our routes, with resolvers that reverse it and the prefix that it is under."""

    route: URLPattern
    whole: URLResolver
    prefix: URLResolver


# Made once, since each resolver that is used leaves a context variable in its thread for good.
# They go when Django drops its own, which some hosts have it do at each request.
_placed: WeakKeyDictionary[URLResolver, list[_Placed]] = WeakKeyDictionary()


def path_of(name: str) -> str:
    """In the request's own URLconf if that has our routes, and otherwise in ROOT_URLCONF."""
    for urlconf in filter(None, [get_urlconf(), getattr(settings, "ROOT_URLCONF", None)]):
        with suppress(NoReverseMatch):
            path = _reverse(name, urlconf)
            is_taken = name == "jwks" and is_hosts_own(without_script_prefix(path), urlconf)
            return _reverse("spare_jwks", urlconf) if is_taken else path
    raise NoReverseMatch(f"The URLconf does not include mcp_oauth's route {name!r}.")


def are_included() -> bool:
    try:
        return bool(path_of("token"))
    except NoReverseMatch:
        return False


def without_script_prefix(path: str) -> str:
    return "/" + path.removeprefix(get_script_prefix().rstrip("/")).removeprefix("/")


def is_ours(view: object) -> bool:
    return str(getattr(view, "__module__", "")).startswith("mcp_oauth.views.")


def is_hosts_own(path: str, urlconf: str | None = None) -> bool:
    """Whether the host has a route for this very document. A catch-all takes any other name too."""
    folder, _, name = path.rstrip("/").rpartition("/")
    for end in ("", "/"):
        found = _match(f"{folder}/{name}{end}", urlconf)
        other = _match(f"{folder}/no-such-{name}{end}", urlconf)
        if found and _may_answer(found.func) and not (other and other.route == found.route):
            return True
    return False


def _may_answer(view: object) -> bool:
    """django-oauth-toolkit has these routes even while its OpenID Connect is off."""
    is_dots = str(getattr(view, "__module__", "")).startswith("oauth2_provider.")
    has_oidc = bool(getattr(settings, "OAUTH2_PROVIDER", {}).get("OIDC_ENABLED"))
    return has_oidc if is_dots else not is_ours(view)


def prefixes_of(pattern: RegexPattern) -> Iterator[str]:
    """Each path, from the root of the present URLconf, under which this pattern is included."""
    for each in _our_routes(get_resolver(get_urlconf())):
        if each.route.pattern is pattern:
            with suppress(NoReverseMatch):  # The prefix has an argument.
                yield "/" + each.prefix.reverse(each.route.callback)


def _match(path: str, urlconf: str | None) -> ResolverMatch | None:
    try:
        return resolve(path, urlconf)
    except Resolver404:
        return None


def _reverse(name: str, urlconf: str) -> str:
    with suppress(NoReverseMatch):
        return reverse(f"mcp_oauth:{name}", urlconf)
    for each in _our_routes(get_resolver(urlconf)):
        if each.route.name == name:
            with suppress(NoReverseMatch):
                return escape_uri_path(get_script_prefix()) + each.whole.reverse(name)
    raise NoReverseMatch(name)


def _alone(includes: _Includes, route: URLPattern) -> URLResolver:
    """A URLconf of one route, since in the host's its name may be another route's as well."""
    inner: URLPattern | URLResolver = route
    for each in reversed(includes):
        inner = URLResolver(each.pattern, [inner])
    return URLResolver(RoutePattern(""), [inner])


def _our_routes(root: URLResolver) -> list[_Placed]:
    if root not in _placed:
        _placed[root] = list(_walk(root.url_patterns, ()))
    return _placed[root]


def _walk(patterns: Iterable[URLPattern | URLResolver], includes: _Includes) -> Iterator[_Placed]:
    for each in patterns:
        if isinstance(each, URLResolver):
            yield from _walk(each.url_patterns, (*includes, each))
        elif is_ours(each.callback):
            start = URLPattern(RoutePattern(""), each.callback)
            yield _Placed(each, _alone(includes, each), _alone(includes, start))
