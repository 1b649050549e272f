"""The demo's routes, and guarded views that show what they were given."""

import asyncio
import os
import time

from django.http import JsonResponse, StreamingHttpResponse
from django.urls import include, path
from django_mcpz.server import MCPServer, public

from mcp_oauth.guard import protect
from mcp_oauth.upstream import aget_valid_token, get_valid_token
from mcp_oauth.urls import root_aliases
from project.notes.models import Note


def echo(request):
    auth = request.auth
    return JsonResponse(
        {
            "user": request.user.get_username(),
            "client_id": auth.client_id,
            "scopes": auth.scopes,
            "resource": auth.resource,
            "family_id": auth.family_id,
            "expires_at": auth.expires_at,
            "context": auth.context,
            "params": auth.params,
            "pid": os.getpid(),
        }
    )


async def async_echo(request):
    assert await request.auser() == request.user
    return echo(request)


def upstream(request):
    if "fail" in request.GET:
        Note.objects.create(author=request.user, text="rolled back")
    token = get_valid_token(request.auth).bearer_token
    if "fail" in request.GET:
        raise RuntimeError("the view failed on purpose")
    return JsonResponse({"token": token, "pid": os.getpid()})


async def async_upstream(request):
    return JsonResponse({"token": (await aget_valid_token(request.auth)).bearer_token})


def events(request):
    def ticks():
        for _tick in range(1000):
            yield ": keep-alive\n\n"
            time.sleep(0.02)

    return StreamingHttpResponse(ticks(), content_type="text/event-stream")


async def async_events(request):
    async def one_then_silence():
        yield "data: open\n\n"
        await asyncio.sleep(60)

    await Note.objects.acount()
    return StreamingHttpResponse(one_then_silence(), content_type="text/event-stream")


server = MCPServer(name="test", version="1", auth=public)


@server.tool(description="Show the provider's token.")
def upstream_token(request):
    return {"token": get_valid_token(request.auth).bearer_token}


urlpatterns = [
    path("mcp/server", protect(server)),
    path("mcp/events", protect(events)),
    path("mcp/async-events", protect(async_events)),
    path("mcp/echo", protect(echo)),
    path("mcp/async", protect()(async_echo)),
    path("mcp/write", protect(scopes=["write"])(echo)),
    path("mcp/tools", protect(scopes=["read"], tools={"erase": ["write"]})(echo)),
    path("mcp/upstream", protect(upstream)),
    path("mcp/upstream-async", protect(async_upstream)),
    path("mcp/inner/echo", protect(echo)),
    path("teams/<team>/mcp", protect(lambda request, team: echo(request))),
    path("mcpx/echo", protect(echo)),
    path("other/echo", protect(echo)),
    path("named", protect(resource="https://site.test/other")(echo)),
    path("oauth/api/", include("mcp_oauth.api")),
    *root_aliases,
    path("", include("project.urls")),
]
