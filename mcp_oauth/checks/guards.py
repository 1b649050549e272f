"""Whether each guard can do its job in this host."""

from collections.abc import Iterator

from django.conf import settings
from django.core.checks import CheckMessage, Error, Warning

from mcp_oauth.checks.messages import MayStopClients, StopsClients
from mcp_oauth.checks.urlconf import guarded_views, view_at
from mcp_oauth.conf import Config
from mcp_oauth.guard.policy import OTHER_TOOLS
from mcp_oauth.host import middleware, runtime
from mcp_oauth.refusals.reasons import Reason

_LOGIN_REQUIRED = "django.contrib.auth.middleware.LoginRequiredMiddleware"


def check(config: Config) -> Iterator[CheckMessage]:
    yield from _middleware()
    if runtime.is_under_gevent() and any(each.backend for each in config.resources):
        hint = Reason.UNDER_GEVENT.advice
        yield Error("The gateway cannot run under gevent.", hint=hint, id="mcp_oauth.E007")
    if _LOGIN_REQUIRED in settings.MIDDLEWARE:
        # GuardMiddleware signs a token's user in first. A public call has none.
        is_early = middleware.guard_index() is not None
        views = (e for e in guarded_views() if not is_early or e.guard.policy.has_public_tools)
        for path in dict.fromkeys(each.path for each in views):
            if path and (view := view_at(path)) and getattr(view, "login_required", True):
                yield StopsClients(
                    f"LoginRequiredMiddleware sends MCP clients at {path} to the login page.",
                    hint="Put `login_not_required` round the view that is in the URLconf.",
                    id="mcp_oauth.W022",
                )


def _middleware() -> Iterator[CheckMessage]:
    hint = f"List {middleware.GUARD!r} right after Django's AuthenticationMiddleware."
    for path in middleware.signing_in_after_guard():
        message = f"{path} replaces the user that GuardMiddleware signs in."
        yield StopsClients(message, hint="List GuardMiddleware after it.", id="mcp_oauth.W024")
    if blind := middleware.own_that_miss_the_token():
        yield MayStopClients(
            f"In a tool call, these do not see the token's user: {', '.join(blind)}.",
            hint=f"{hint} If they need no user, or only protect_asgi guards, silence this check.",
            id="mcp_oauth.W023",
        )


def check_deployment(config: Config) -> Iterator[CheckMessage]:
    listed = [(f"`tools` at {each.route!r}", each.guard.policy.tools) for each in guarded_views()]
    listed += [(f"TOOL_SCOPES of {each.url}", dict(each.tool_scopes)) for each in config.resources]
    for where in dict.fromkeys(at for at, tools in listed if tools and OTHER_TOOLS not in tools):
        yield Warning(
            f'{where} has no "*", so a tool that is new or misspelt needs no scope of its own.',
            hint='Add "*" with the scopes for every other tool, or "*": [] if they need none.',
            id="mcp_oauth.W021",
        )
