"""Whether the URLconf and the settings agree.

These are warnings, since a proxy or a middleware may send requests where the URLconf does not show.
"""

from collections.abc import Iterator
from typing import Any

from django.conf import settings
from django.core.checks import CheckMessage
from django.urls import get_script_prefix

from mcp_oauth.checks.messages import MayStopClients, StopsClients
from mcp_oauth.checks.urlconf import GuardedView, guarded_views, sample_paths, view_at
from mcp_oauth.conf import Config, Resource, paths
from mcp_oauth.guard.finding import guards_of
from mcp_oauth.permissions.scopes import with_implied
from mcp_oauth.strings import uris

_MOVE_UP = "Move it above any catch-all pattern, such as Wagtail's, in the root URLconf."


def check(config: Config) -> Iterator[CheckMessage]:
    if not paths.are_included():  # Requests are served by a URLconf that we cannot see.
        return
    views = guarded_views()
    found = [*_shadowed(views), *_scopes(config, views), *_left_open(config)]
    if _issuer_is_the_mcp_url(config, views):  # The other two would only follow from it.
        hint = f"ISSUER is the site's own URL. Set it to {uris.origin(config.issuers.sample)!r}."
        found.append(
            StopsClients("ISSUER ends in the MCP server's path.", hint, id="mcp_oauth.W014")
        )
    else:
        found += [*_uncovered(config, views), *_unserved(config, views)]
    yield from {each.msg: each for each in found}.values()  # A view may have several routes.


def _resources_of(config: Config, view: GuardedView) -> list[Resource]:
    """Those that it may belong to."""
    if view.guard.resource:
        return list(filter(None, [config.resource_or_pattern(view.guard.resource)]))
    if not view.paths:
        return list(config.resources)
    return [each for path in view.paths for each in config.possible_at(path)]


def _scopes(config: Config, views: list[GuardedView]) -> Iterator[CheckMessage]:
    for view in views:
        resources, policy = _resources_of(config, view), view.guard.policy
        offered = [name for each in resources for name in each.scopes] or list(config.scopes)
        needed = {*view.guard.hint, *policy.needed_for(list(policy.tools))}
        for name in sorted(needed - set(with_implied(offered))):
            where = "its resource's SCOPES" if name in config.scopes else "MCP_OAUTH['SCOPES']"
            yield StopsClients(
                f"The view at {view.route!r} needs the scope {name!r}, which nobody can grant.",
                hint=f"Add it to {where}, or correct its spelling.",
                id="mcp_oauth.W011",
            )


def _uncovered(config: Config, views: list[GuardedView]) -> Iterator[CheckMessage]:
    for view in views:
        if not _resources_of(config, view):
            url = view.guard.resource or f"{uris.origin(config.issuers.sample)}{view.path}"
            hint = f"Add {url!r} to MCP_OAUTH['RESOURCES'], or give the guard one as resource=."
            if view.route.startswith(f"{settings.LANGUAGE_CODE}/"):
                hint = "Move it out of i18n_patterns. Clients do not follow its redirect."
            message = f"The guarded view at {view.route!r} belongs to no resource."
            yield StopsClients(message, hint=hint, id="mcp_oauth.W012")


def _left_open(config: Config) -> Iterator[CheckMessage]:
    """Other views may be guarded in ways that we cannot see, but this one says that it is not."""
    for resource in config.resources:
        if any(_is_open(view_at(path)) for path in sample_paths(resource)):
            message = f"Anyone can call the tools at {resource.path}."
            yield StopsClients(message, hint="Put `protect` round the server.", id="mcp_oauth.W018")


def _is_open(view: Any) -> bool:
    auth = getattr(view, "auth", None)
    return callable(auth) and _name(auth) == "django_mcpz.server.public" and not guards_of(view)


def _unserved(config: Config, views: list[GuardedView]) -> Iterator[CheckMessage]:
    served = [each for view in views if view.path for each in _resources_of(config, view)]
    for resource in config.literals:
        is_here = resource.origin == uris.origin(config.issuers.sample) and not resource.backend
        if is_here and resource not in served and not _has_own_view(resource):
            yield MayStopClients(
                f"No view serves the resource {resource.url}.",
                hint="Add its view to the URLconf, or correct MCP_OAUTH['RESOURCES']. If "
                "protect_asgi or another process serves it, silence this check.",
                id="mcp_oauth.W013",
            )


def _has_own_view(resource: Resource) -> bool:
    catch_alls = [view_at(f"{get_script_prefix()}no-such-page{end}") for end in ("", "/")]
    found = (view_at(resource.path + end) for end in ("", "/"))
    return any(view and (guards_of(view) or view not in catch_alls) for view in found)


def _issuer_is_the_mcp_url(config: Config, views: list[GuardedView]) -> bool:
    path = config.issuer_path
    if not path or config.covering(path):
        return False
    has_view = any(view.path in (path, f"{path}/") and not view.guard.resource for view in views)
    is_doubled = [each for each in config.literals if each.path.endswith("/mcp/mcp")]
    return has_view or any(not _has_own_view(each) for each in is_doubled)


def _shadowed(views: list[GuardedView]) -> Iterator[CheckMessage]:
    ours = [paths.path_of(name) for name in ("token", "authorize", "register", "jwks")]
    documents = ("oauth-authorization-server", "oauth-protected-resource")
    ours += [f"/.well-known/{name}" for name in documents]
    for path in [*ours, *(f"{each}/" for each in ours)]:
        if (other := view_at(path)) and not _name(other).startswith("mcp_oauth."):
            message = f"{_name(other)} answers at {path} in place of mcp_oauth.urls."
            yield StopsClients(message, hint=_MOVE_UP, id="mcp_oauth.W016")
            break
    for view in views:
        other = view.path and view_at(view.path)
        if other and not (guards_of(other) or _name(other).startswith("mcp_oauth.")):
            message = f"{_name(other)} answers at {view.path} in place of the guarded view."
            yield StopsClients(message, hint=_MOVE_UP, id="mcp_oauth.W016")


def _name(view: Any) -> str:
    named = getattr(view, "view_class", view)
    return f"{named.__module__}.{getattr(named, '__name__', type(named).__name__)}"
