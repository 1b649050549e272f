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
from fastmcp.server.providers import Provider
from fastmcp.server.transforms import Transform
from fastmcp.tools import Tool

from mcp_oauth.conf import get_config
from mcp_oauth.guard.asgi import ADMISSION
from mcp_oauth.guard.core import Admission
from mcp_oauth.guard.policy import OTHER_TOOLS
from mcp_oauth.guard.tools import hashed_address
from mcp_oauth.host import runtime
from mcp_oauth.refusals.errors import Refusal

# The listed names of the tool that is running.
_running = ContextVar[frozenset[str]]("mcp_oauth_running", default=frozenset())


def judge_tools_of(server: FastMCP[Any]) -> None:
    for each in _servers_in(server):
        if not any(isinstance(middleware, _Judge) for middleware in each.middleware):
            each.middleware.insert(0, _Judge(each))  # First, since another may answer a call.


def _servers_in(provider: Provider) -> Iterator[FastMCP[Any]]:
    """With those that are mounted in it, whose calls to themselves it does not see."""
    if isinstance(provider, FastMCP):
        yield provider
    for each in _providers_in(provider):
        yield from _servers_in(each)


def _providers_in(provider: Provider) -> list[Provider]:
    wrapped = (getattr(provider, name, None) for name in ("server", "_inner"))
    inner = (*getattr(provider, "providers", ()), *wrapped)
    return [each for each in inner if isinstance(each, Provider)]


class _Judge(Middleware):
    def __init__(self, server: FastMCP[Any]) -> None:
        self.server = server

    async def on_request(self, context: MiddlewareContext[Any], call_next: CallNext) -> Any:
        judge_tools_of(self.server)  # More may have been mounted by now.
        return await call_next(context)

    async def on_call_tool(self, context: MiddlewareContext[Any], call_next: CallNext) -> Any:
        if not (admission := _admission()):
            return await call_next(context)
        root = get_http_request().app.state.fastmcp_server
        tool = await self._tool_called(context.message.name)
        names = frozenset(each.name for each in await _as_listed_by(root, self.server, tool))
        # A server may be mounted twice. A call that is handed on to it keeps the name it came by.
        names = (names & _running.get()) or names
        await _require(admission, sorted(names) or [tool.name, OTHER_TOOLS])
        entered = _running.set(names)
        try:
            return await call_next(context)
        finally:
            _running.reset(entered)

    async def _tool_called(self, name: str) -> Tool:
        tool = await self.server.get_tool(name)
        if tool is None and (address := hashed_address(name)):
            tool = await self.server.get_tool_by_hash(*address)
        return tool or Tool(name=name, parameters={})  # A middleware may yet answer to the name.


async def _as_listed_by(provider: Provider, server: FastMCP[Any], tool: Tool) -> list[Tool]:
    """A tool of `server`, once for each place where that is mounted in `provider`."""
    if provider is server:
        return [tool]
    tools = []
    for each in _providers_in(provider):
        tools += await _as_listed_by(each, server, tool)
    for transform in provider.transforms:
        tools = [renamed for each in tools for renamed in await _renamed_by(transform, each)]
    return tools


async def _renamed_by(transform: Transform, tool: Tool) -> list[Tool]:
    """A search, for one, lists tools of its own instead. A tool that it hides keeps its name."""
    own = {each.name for each in await transform.list_tools([])}
    return [each for each in await transform.list_tools([tool]) if each.name not in own] or [tool]


def _admission() -> Admission | None:
    try:
        admission: Admission | None = get_http_request().scope.get(ADMISSION)
    except RuntimeError:  # The host's own code is calling.
        return None
    return admission


async def _require(admission: Admission, tools: list[str]) -> None:
    has_scopes = all(admission.guard.policy.may_call(admission.access, each) for each in tools)
    if has_scopes and not get_config().can_call:
        return  # Only a refusal or the hook needs the database, and so a thread.
    try:
        await runtime.in_request_thread(admission.require_tools, tools)
    except Refusal as refusal:
        # The client gets the usual challenge instead, unless its answer has begun.
        words = f"Sign in with these scopes: {' '.join(refusal.scopes)}"
        raise ToolError(words if refusal.scopes else str(refusal)) from None
