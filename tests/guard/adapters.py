"""One MCP server, with the same tools, behind each adapter."""

import asyncio
import json
import time
from contextlib import AsyncExitStack, contextmanager
from types import ModuleType

import httpx2
from asgiref.sync import async_to_sync, sync_to_async
from django.core.asgi import get_asgi_application
from django.http import StreamingHttpResponse
from django.urls import include, path
from django_mcpz.server import MCPServer as McpzServer
from django_mcpz.server import ToolError, public
from fastmcp import Context as FastContext
from fastmcp import FastMCP
from mcp.server.mcpserver import Context, MCPServer
from ninja import NinjaAPI
from rest_framework.views import APIView

from mcp_oauth.connections import revoke_connections
from mcp_oauth.contrib import drf, ninja
from mcp_oauth.contrib.mcp import current_access, protect_asgi
from mcp_oauth.contrib.mcpz import bearer_auth
from mcp_oauth.guard import protect
from mcp_oauth.host import runtime
from mcp_oauth.upstream import aget_valid_token, get_valid_token
from tests.streams.conftest import ACCEPT
from tests.support.http import ISSUER
from tests.upstream.test_proxy import Backend

MCP = f"{ISSUER}/mcp"
TOOLS = ("search", "read", "erase", "new")  # Each answers with the name of its caller.
LIST = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
INTERFACE = "ui://search"
TICKS = 20  # Of the tool "linger", which revokes its caller and then carries on.


def call(name, /, **arguments):
    params = {"name": name, "arguments": arguments, "_meta": {"progressToken": 1}}
    return {"jsonrpc": "2.0", "id": 5, "method": "tools/call", "params": params}


def rpc(method, **params):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


def meta_of(tool):
    return {"ui": {"resourceUri": f"ui://{tool}"}}


def result_of(response):
    assert response.status_code == 200, response.text
    data = [line[5:] for line in response.text.splitlines() if line.startswith("data:")]
    return json.loads(data[-1] if data else response.text)["result"]


def text_of(response):
    return result_of(response)["content"][0]["text"]


def route(settings, *patterns):
    urlconf = ModuleType("urls")
    urlconf.urlpatterns = [path("", include("mcp_oauth.urls")), *patterns]
    settings.ROOT_URLCONF, settings.LOGIN_URL = urlconf, "https://login.test/"


def ask_asgi(app, method="POST", lifespan_of=None, **options):
    async def ask():
        async with AsyncExitStack() as stack:
            if lifespan_of:
                await stack.enter_async_context(lifespan_of.router.lifespan_context(lifespan_of))
            http = httpx2.AsyncClient(transport=httpx2.ASGITransport(app))
            return await (await stack.enter_async_context(http)).request(method, MCP, **options)

    return async_to_sync(ask)()  # So that the guard's queries come back to the test's thread.


def headers_for(token):
    return ACCEPT | ({"Authorization": f"Bearer {token}"} if token else {})


def revoke_everyone():
    runtime.in_background(lambda: revoke_connections(resource=MCP)).result()


def lingering():
    yield ": begun\n\n"
    revoke_everyone()
    for _tick in range(TICKS):
        time.sleep(0.02)
        yield ": still here\n\n"
    yield "data: finished\n\n"


class Adapter:
    def __init__(self, site, settings, configure):
        self.http, self.settings, self.configure = site.http, settings, configure
        self.resource = {"URL": MCP}

    @contextmanager
    def running(self):
        yield self

    def serve(self, upstream=None, **policy):
        self.resource = {"URL": MCP} | ({"UPSTREAM": upstream} if upstream else {})
        route(self.settings, *self.patterns(policy))
        self.configure(RESOURCES=[self.resource, f"{ISSUER}/other"])

    def ask(self, message, token=None, headers=(), method="POST"):
        return self.send(method, json=message, headers=headers_for(token) | dict(headers))

    def send(self, method, **options):
        return self.http.request(method, MCP, **options)


def mcpz_server(auth=public):
    server = McpzServer(name="test", version="1", auth=auth)

    def caller(request):
        assert async_to_sync(request.auser)() == request.user
        assert request.auth.user == request.user if request.auth else request.user.is_anonymous
        return request.user.get_username() or "nobody"

    for name in TOOLS:
        server.tool(name=name, description=name)(caller)

    def broken(request):
        raise ToolError("It is broken.")

    server.tool(name="broken", description="broken")(broken)
    server.tool(name="provider", description="provider")(
        lambda request: get_valid_token(request.auth).bearer_token
    )
    return server


def speak_mcp(request):
    if b'"linger"' in request.body:
        return StreamingHttpResponse(lingering(), content_type="text/event-stream")
    response = mcpz_server()(request)
    if b'"tools/list"' in request.body and response.status_code == 200:
        answer = json.loads(response.content)
        for tool in answer["result"]["tools"]:
            tool["_meta"] = meta_of(tool["name"])
        response.content = json.dumps(answer)
    return response


class Sync(Adapter):
    name = "`protect`, sync"

    def patterns(self, policy):
        return [path("mcp", protect(speak_mcp, **policy))]


class Async(Adapter):
    name = "`protect`, async"

    def patterns(self, policy):
        async def view(request):
            return await sync_to_async(speak_mcp)(request)

        return [path("mcp", protect(view, **policy))]


class Drf(Adapter):
    name = "DRF"

    def patterns(self, policy):
        class View(APIView):
            authentication_classes = [type("Bearer", (drf.BearerAuthentication,), policy)]
            permission_classes = []

            def post(self, request):
                return speak_mcp(request._request)

            def get_exception_handler(self):
                return drf.exception_handler

        return [path("mcp", View.as_view())]


class Ninja(Adapter):
    name = "Ninja"

    def patterns(self, policy):
        api = NinjaAPI(urls_namespace="contract")
        api.post("/mcp")(ninja.protect(**policy)(speak_mcp))
        return [path("", api.urls)]


class McpzHook(Adapter):
    name = "django-mcpz's hook"

    def patterns(self, policy):
        policy.pop("hide_tools", None)
        return [path("mcp", mcpz_server(bearer_auth(**policy)))]


class Sdk(Adapter):
    name = "`protect_asgi` with the SDK"
    context = Context
    streams = False

    def patterns(self, policy):
        self.policy = policy
        return []

    def app(self):
        server = self.with_tools(MCPServer("test"))
        return server.streamable_http_app(stateless_http=True, host="site.test", **self.form)

    def with_tools(self, server):
        async def caller() -> str:
            return current_access().user.get_username() if current_access() else "nobody"

        async def provider() -> str:
            return (await aget_valid_token(current_access())).bearer_token

        async def linger(context: self.context) -> str:
            await context.report_progress(0)
            await asyncio.to_thread(revoke_everyone)
            await asyncio.sleep(0.02 * TICKS)
            return "finished"

        async def broken() -> str:
            raise ValueError("It is broken.")

        special = {"provider": provider, "linger": linger, "broken": broken}
        for name in self.wanted & {*TOOLS, *special}:
            server.tool(name=name, meta=meta_of(name))(special.get(name, caller))
        return server

    def send(self, method, **options):
        # Tools are slow to make, so each request gets only those that it needs.
        called = options["json"].get("params") if isinstance(options["json"], dict) else None
        self.wanted = {called.get("name")} if called else set(TOOLS)
        self.form = {"json_response": self.wanted != {"linger"} and not self.streams}
        inner = self.app()
        return ask_asgi(protect_asgi(inner, **self.policy), method, inner, **options)


class Fast(Sdk):
    name = "`protect_asgi` with FastMCP"
    context = FastContext

    def app(self):
        return self.with_tools(FastMCP("test")).http_app(stateless_http=True, **self.form)


class Gateway(Adapter):
    name = "the gateway"
    keys = {
        "scopes": "REQUIRED_SCOPES",
        "tools": "TOOL_SCOPES",
        "public_tools": "PUBLIC_TOOLS",
        "hide_tools": "HIDE_TOOLS",
    }

    @contextmanager
    def running(self):
        with Backend() as self.backend:
            self.backend.respond = self.respond
            yield self

    def patterns(self, policy):
        self.resource |= {"BACKEND": self.backend.url, "FORWARD_IDENTITY": True}
        self.resource |= {self.keys[name]: value for name, value in policy.items()}
        return []

    def respond(self, request):
        if b'"linger"' in request.body:
            return 200, lingering(), {"Content-Type": "text/event-stream"}
        text = request.headers.get("Authorization", "").removeprefix("Bearer ")
        text = text or request.headers.get("X-Forwarded-User", "nobody")
        tools = [{"name": name, "_meta": meta_of(name)} for name in TOOLS]
        result = {"content": [{"text": text}], "tools": tools}
        result["isError"] = b'"broken"' in request.body
        return 200, {"id": json.loads(request.body)["id"], "result": result}, {}

    def send(self, method, **options):
        if options["json"] == call("linger"):  # Under WSGI it has no streams.
            return ask_asgi(get_asgi_application(), method, **options)
        return super().send(method, **options)


ADAPTERS = [Sync, Async, Sdk, Fast, Drf, Ninja, McpzHook, Gateway]
