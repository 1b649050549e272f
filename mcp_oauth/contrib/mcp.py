"""The official MCP SDK (2.x), served beside Django. Import it after django.setup()."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any

from mcp.server.auth.middleware.auth_context import AuthContextMiddleware, get_access_token
from mcp.server.auth.middleware.bearer_auth import AuthenticatedUser
from mcp.server.auth.provider import AccessToken
from pydantic import Field, PrivateAttr
from starlette.applications import Starlette
from starlette.authentication import AuthCredentials
from starlette.routing import Router

from mcp_oauth.conf import get_config
from mcp_oauth.guard import Access, audience
from mcp_oauth.guard.acceptance import accept, identify
from mcp_oauth.guard.asgi import ADMISSION, GuardedApp
from mcp_oauth.guard.asgi_sessions import keeping_open_sessions
from mcp_oauth.host import anyio_threads, runtime, tenancy
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.storage import audit
from mcp_oauth.strings.secrecy import Secret, conceals

__all__ = ["TokenVerifier", "current_access", "protect_asgi"]

_is_guarded = ContextVar("mcp_oauth_guarded", default=False)


class _Token(AccessToken):
    token: str = Field(repr=False)
    _access: Access = PrivateAttr()


class TokenVerifier:
    """For `MCPServer(token_verifier=...)`. The SDK then writes the challenges itself."""

    def __init__(self, resource: str | None = None) -> None:
        self.resource = resource

    @conceals
    async def verify_token(self, token: str) -> AccessToken | None:
        access = await runtime.in_request_thread(self._verify, token)
        return _for_sdk(token, access) if access else None

    def _verify(self, presented: str) -> Access | None:
        # A database error is left to rise: None would be a 401, and cost the client its tokens.
        resource = audience.named(self.resource)
        try:
            tenancy.require_middleware_not_needed()
            token = identify(None, presented, resource)
            return accept(token, presented, resource, needed=(), can_hand_over=False)[0]
        except Refusal as refusal:
            audit.record_refusal(refusal)
            if refusal.reason.status >= 500:
                raise
            return None


def protect_asgi(
    app: Any,
    *,
    scopes: Sequence[str] = (),
    resource: str | None = None,
    tools: Mapping[str, Sequence[str]] | None = None,
    public_tools: Sequence[str] | None = None,
    hide_tools: bool = False,
) -> Any:
    """`protect` for the ASGI app of an SDK or FastMCP server that has no auth of its own."""
    inner = AuthContextMiddleware(keeping_open_sessions(app))

    async def as_sdk_user(scope: Any, receive: Any, send: Any) -> None:
        if access := ADMISSION in scope and scope[ADMISSION].access:
            header = dict(scope["headers"])[b"authorization"]
            user = AuthenticatedUser(_for_sdk(Secret(header.decode("latin-1").split()[-1]), access))
            scope = {**scope, "user": user, "auth": AuthCredentials(access.scopes)}
        marked = _is_guarded.set(True)
        try:
            await inner(scope, receive, send)
        finally:
            _is_guarded.reset(marked)
            await anyio_threads.release_connections()

    guarded = GuardedApp(
        as_sdk_user,
        scopes=scopes,
        resource=resource,
        tools=tools,
        public_tools=public_tools,
        hide_tools=hide_tools,
    )
    for server in _fastmcp_servers_in(app) if guarded.guard.judges_body else ():
        from mcp_oauth.contrib._fastmcp_tools import judge_tools_of  # It needs FastMCP.

        judge_tools_of(server)
    return guarded


def _fastmcp_servers_in(app: object) -> Iterator[Any]:
    """Also inside ASGI middleware and Starlette's mounts, which keep their app as `app`."""
    if server := getattr(getattr(app, "state", None), "fastmcp_server", None):
        yield server
    elif isinstance(app, Starlette | Router):
        for route in app.routes:
            yield from _fastmcp_servers_in(route)
    elif inner := getattr(app, "app", None):
        yield from _fastmcp_servers_in(inner)


def current_access() -> Access | Any:
    """In a tool: what a Django view would find in `request.auth`. None for a public call."""
    access = getattr(get_access_token(), "_access", None)
    if not (isinstance(access, Access) or _is_guarded.get()):
        raise LookupError("This call did not come through protect_asgi or our TokenVerifier.")
    return access


def _for_sdk(presented: str, access: Access) -> AccessToken:
    issuer = get_config().issuers.of(audience.named(access.resource))
    token = _Token(
        token=presented,
        client_id=access.client_id,
        scopes=access.scopes,
        expires_at=math.ceil(access.expires_at.timestamp()) if access.expires_at else None,
        resource=access.resource,
        subject=access.client_id if access.user.pk is None else str(access.user.pk),
        claims={"iss": issuer} | ({"tsid": str(access.tsid)} if access.tsid else {}),
    )
    token._access = access
    return token
