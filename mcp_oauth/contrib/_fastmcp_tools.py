"""Judging each tool as FastMCP is about to run it.

A request's body does not always name the tool. A search proxy, code mode or any other tool can
call it, and an app's tool has a hashed address that outlives renaming.
"""

from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

from fastmcp import FastMCP
from fastmcp.exceptions import ToolError
from fastmcp.server.dependencies import get_http_request
from fastmcp.server.middleware import CallNext, Middleware, MiddlewareContext
from fastmcp.server.providers.addressing import parse_hashed_backend_name

from mcp_oauth.guard.asgi import ADMISSION
from mcp_oauth.guard.core import Admission
from mcp_oauth.host import runtime
from mcp_oauth.refusals.errors import Refusal

# The servers that the present call has passed through, outermost first.
_route = ContextVar[tuple[FastMCP[Any], ...]]("mcp_oauth_route", default=())


def judge_tools_of(server: FastMCP[Any]) -> None:
    for each in _servers_in(server):
        if not any(isinstance(middleware, _Judge) for middleware in each.middleware):
            each.middleware.insert(0, _Judge(each))  # First, since another may answer a call.


def _servers_in(provider: object) -> Iterator[FastMCP[Any]]:
    """With those that are mounted in it, whose calls to themselves it does not see."""
    if isinstance(provider, FastMCP):
        yield provider
    wrapped = (getattr(provider, name, None) for name in ("server", "_inner"))
    for each in (*getattr(provider, "providers", ()), *wrapped):
        if each is not None:
            yield from _servers_in(each)


class _Judge(Middleware):
    def __init__(self, server: FastMCP[Any]) -> None:
        self.server = server

    async def on_call_tool(self, context: MiddlewareContext[Any], call_next: CallNext) -> Any:
        route = _route.get()
        if not route:
            judge_tools_of(self.server)  # More may have been mounted by now.
        # A call that merely enters a mounted server was judged outside, by its listed name.
        if (admission := _admission()) and (not route or self.server in route):
            tools = [await self._listed_name(context.message.name)]
            if route and self.server is not route[0]:
                tools = _under_any_namespace(tools[0], admission)
            await _require(admission, tools)
        entered = _route.set((*route, self.server))
        try:
            return await call_next(context)
        finally:
            _route.reset(entered)

    async def _listed_name(self, name: str) -> str:
        address = parse_hashed_backend_name(name)
        tool = await self.server.get_tool_by_hash(*address) if address else None
        return tool.name if tool else name


def _under_any_namespace(name: str, admission: Admission) -> list[str]:
    named = admission.guard.policy.named_tools
    return [each for each in named if each == name or each.endswith(f"_{name}")] or [name]


def _admission() -> Admission | None:
    try:
        admission: Admission | None = get_http_request().scope.get(ADMISSION)
    except RuntimeError:  # The host's own code is calling.
        return None
    return admission


async def _require(admission: Admission, tools: list[str]) -> None:
    if all(admission.guard.policy.may_call(admission.access, each) for each in tools):
        return  # Only a refusal needs the database, and so a thread.
    try:
        await runtime.in_request_thread(admission.require_tools, tools)
    except Refusal as refusal:
        # The client gets the usual challenge instead, unless its answer has begun.
        raise ToolError(f"Sign in with these scopes: {' '.join(refusal.scopes)}") from None
