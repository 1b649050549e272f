"""What the examples do not show."""

import asyncio

import httpx2
import pytest
from asgiref.sync import iscoroutinefunction
from django.urls import include, path
from django_stateless_mcp import mcp_view
from mcp.server.mcpserver import MCPServer
from oauth2_provider.contrib.rest_framework import IsAuthenticatedOrTokenHasScope, TokenHasScope
from rest_framework.authentication import SessionAuthentication
from rest_framework.response import Response
from rest_framework.views import APIView

from mcp_oauth.contrib import drf
from mcp_oauth.contrib.mcp import protect_asgi
from mcp_oauth.guard import protect
from mcp_oauth.upstream import ProviderUnavailable, SessionNotFound
from tests.support.http import ISSUER, ok
from tests.support.records import family_of


class View(APIView):
    authentication_classes = [drf.BearerAuthentication]
    permission_classes = [TokenHasScope]
    required_scopes = ["write"]

    def post(self, request):
        if "ended" in request.GET:
            raise SessionNotFound()
        return Response({"user": request.user.get_username()})

    def get_exception_handler(self):
        return drf.exception_handler


with_sessions = [drf.BearerAuthentication, SessionAuthentication]
urlpatterns = [
    path("mcp/drf", View.as_view()),
    path("mcp/mixed", View.as_view(authentication_classes=with_sessions, permission_classes=[])),
    path("mcp/either", View.as_view(permission_classes=[IsAuthenticatedOrTokenHasScope])),
    path("no-resource", View.as_view(authentication_classes=with_sessions)),
    path("", include("tests.site.urls")),
]
pytestmark = pytest.mark.urls(__name__)


def test_dots_permission_class(site, app, user, tokens):
    assert site.call(tokens, "/mcp/drf").status_code == 403
    assert site.call(tokens, "/mcp/either").status_code == 403
    assert ok(site.call(app.connect(user, scope="write"), "/mcp/drf")) == {"user": user.username}
    assert site.http.post("/mcp/drf").headers["WWW-Authenticate"].endswith('scope="write"')


def test_drf_beside_other_authentication(site, user):
    assert ok(site.http.post("/mcp/mixed")) == {"user": ""}
    assert site.http.post("/no-resource").status_code == 401
    assert site.call("unknown", "/mcp/mixed").status_code == 401


def test_drfs_exception_handler(site, app, user):
    tokens = app.connect(user, scope="write")
    assert "invalid_token" in site.call(tokens, "/mcp/drf?ended").headers["WWW-Authenticate"]
    assert family_of(tokens).revoked_at


def test_protect_keeps_a_views_attributes():
    view = mcp_view(MCPServer("test"))
    view.marker = "kept"
    guarded = protect(view)
    assert iscoroutinefunction(guarded)
    assert (guarded.marker, guarded.csrf_exempt) == ("kept", True)
    assert guarded._non_atomic_requests == view._non_atomic_requests


@pytest.mark.django_db(transaction=True)
def test_the_asgi_wrapper(site, tokens):
    async def echo(scope, receive, send):
        body = (await receive())["body"]
        if b"outage" in body:
            raise ProviderUnavailable()
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": body})

    async def send(method="POST", **options):
        transport = httpx2.ASGITransport(protect_asgi(echo, tools={"erase": ["write"]}))
        headers = {"Authorization": f"Bearer {tokens['access_token']}"}
        async with httpx2.AsyncClient(transport=transport, headers=headers) as client:
            return await client.request(method, f"{ISSUER}/mcp", **options)

    assert ok(asyncio.run(send(json={"method": "ping"}))) == {"method": "ping"}
    assert asyncio.run(send(content=b" " * 3_000_000)).status_code == 400
    assert asyncio.run(send(json={"method": "outage"})).status_code == 502
