"""Public tools beside guarded ones, and the form of challenge that ChatGPT reads."""

import asyncio
import json

import httpx2
import pytest
from django.http import HttpResponse, JsonResponse, StreamingHttpResponse
from django.urls import include, path
from fastmcp import FastMCP
from fastmcp.server.dependencies import get_access_token
from mcp.server.mcpserver import MCPServer
from rest_framework.response import Response
from rest_framework.views import APIView

from mcp_oauth.contrib.drf import BearerAuthentication, HasScopes
from mcp_oauth.contrib.mcp import current_access, protect_asgi
from mcp_oauth.guard import protect
from mcp_oauth.models import Client
from mcp_oauth.testing import token_for
from tests.streams.conftest import ACCEPT
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, ok
from tests.upstream.test_proxy import Backend

pytestmark = pytest.mark.urls(__name__)
POLICY = {"public_tools": ["search"], "tools": {"erase": ["write"]}}
LIST = {"jsonrpc": "2.0", "id": 1, "method": "tools/list"}
LISTED = {
    "id": 1,
    "result": {"tools": [{"name": n} for n in ("search", "read", "erase")], "cacheScope": "public"},
}


def call(name):
    return {"jsonrpc": "2.0", "id": 5, "method": "tools/call", "params": {"name": name}}


def rpc(method, **params):
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


def who(request):
    return JsonResponse(
        {"anonymous": request.user.is_anonymous, "has_auth": request.auth is not None}
    )


def listing(request, kind):
    if kind == "json":
        return JsonResponse(LISTED, headers={"Cache-Control": "public"})
    data = json.dumps(LISTED, indent=1).replace("\n", "\ndata:")
    events = f": hello\r\n\r\nevent: message\r\ndata: {data}\r\n\r\n"
    if kind == "buffered":
        return HttpResponse(events, content_type="text/event-stream")
    return StreamingHttpResponse(iter(events), content_type="text/event-stream")


class Drf(APIView):
    authentication_classes = [type("Public", (BearerAuthentication,), POLICY)]
    permission_classes, required_scopes = [HasScopes], ["read"]

    def post(self, request):
        return Response({})


urlpatterns = [
    path("mcp/who", protect(who, **POLICY)),
    path("mcp/list/<kind>", protect(listing, **POLICY)),
    path("mcp/hidden/<kind>", protect(listing, hide_tools=True, **POLICY)),
    path("mcp/drf", Drf.as_view()),
    path("", include("project.urls")),
]


def result_of(response):
    data = [line[5:] for line in response.text.splitlines() if line.startswith("data:")]
    return json.loads("\n".join(data) or response.text)["result"]


@pytest.mark.parametrize(
    "body",
    [
        call("search"),
        LIST,
        [LIST, call("search")],
        *({"method": m} for m in ("initialize", "server/discover")),
    ],
)
def test_what_needs_no_token(site, user, body, django_assert_num_queries):
    browser = site.browser(user)
    with django_assert_num_queries(0):
        assert ok(browser.http.post("/mcp/who", json=body)) == {
            "anonymous": True,
            "has_auth": False,
        }


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        *((each, {}) for each in (call("read"), [call("search"), call("read")], [], {}, "x")),
        *(({"method": m}, {}) for m in ("resources/read", "prompts/get", "tools/call")),
        (call("search"), {"Mcp-Name": "read"}),
        (call("search"), {"Mcp-Method": "resources/read"}),
        (call("search"), {"Content-Type": "application/json; charset=utf-7"}),
        *((call("search"), {"Authorization": bad}) for bad in ("Bearer x", "Bearer", "Basic eA==")),
        *((each, {}) for each in ({"Method": "ping"}, {"method": "ping", "result": {}})),
        *(({"id": 1, "method": m}, {}) for m in ("completion/complete", "tasks/get", "other/list")),
        ([rpc("prompts/list"), call("read")], {}),
        ([rpc("prompts/list"), LIST], {}),
        ({"method": "tools/call", "params": {"name": "read"}}, {}),
        ({"id": 1, "result": {}, "Method": "prompts/get"}, {"Mcp-Session-Id": "s"}),
        ({"id": 1, "result": {}, "method": "prompts/get"}, {"Mcp-Session-Id": "s"}),
    ],
)
def test_all_else_starts_a_sign_in(site, body, headers):
    response = site.http.post("/mcp/who", json=body, headers=headers)
    assert response.status_code == 401
    assert "resource_metadata" in response.headers["WWW-Authenticate"]


def test_has_scopes_lets_a_public_call_by(site):
    assert ok(site.http.post("/mcp/drf", json=LIST)) == {}


def test_the_clients_policy_comes_first(site, app, user, tokens, configure):
    for own, site_wide, status in ((True, False, 200), (False, True, 403)):
        configure(TOOL_CHALLENGES=site_wide)
        Client.objects.update(tool_challenges=own)
        assert site.call(tokens, "/mcp/who", json=call("erase")).status_code == status
    assert 'value="write" checked' in app.visit(user).text


@pytest.mark.parametrize("kind", ["json", "buffered", "streamed"])
def test_the_list(site, tokens, configure, kind):
    assert result_of(site.http.post(f"/mcp/list/{kind}", json=LIST)) == LISTED["result"]
    for response, names in (
        (site.http.post(f"/mcp/hidden/{kind}", json=LIST), ["search"]),
        (site.call(tokens, f"/mcp/hidden/{kind}", json=LIST), ["search", "read"]),
    ):
        assert result_of(response) == {
            "tools": [{"name": n} for n in names],
            "cacheScope": "private",
        }
        assert "private" in response.headers["Cache-Control"]

    configure(TOOL_CHALLENGES=True)
    tools = result_of(site.http.post(f"/mcp/list/{kind}", json=LIST))["tools"]
    reads, writes = ({"type": "oauth2", "scopes": s} for s in (["read"], ["read", "write"]))
    assert [each["securitySchemes"] for each in tools] == [
        [{"type": "noauth"}, reads],
        [reads],
        [writes],
    ]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("as_json", [True, False])
def test_the_sdk_behind_protect_asgi(site, as_json):
    server = MCPServer("test")

    @server.tool()
    async def search() -> str:
        return repr(current_access())

    server.tool(name="erase")(search)
    inner = server.streamable_http_app(stateless_http=True, json_response=as_json, host="site.test")
    transport = httpx2.ASGITransport(protect_asgi(inner, hide_tools=True, **POLICY))

    async def ask():
        async with (
            inner.router.lifespan_context(inner),
            httpx2.AsyncClient(transport=transport, headers=ACCEPT) as http,
        ):
            return [
                await http.post(f"{ISSUER}/mcp", json=each)
                for each in (LIST, call("search"), call("erase"))
            ]

    listed, searched, erased = asyncio.run(ask())
    assert [each["name"] for each in result_of(listed)["tools"]] == ["search"]
    assert result_of(searched)["content"][0]["text"] == "None"
    assert erased.status_code == 401


@pytest.mark.django_db(transaction=True)
def test_an_asgi_apps_other_routes_are_not_public(site):
    async def ask():
        transport = httpx2.ASGITransport(protect_asgi(None, **POLICY))
        return await httpx2.AsyncClient(transport=transport).post(f"{ISSUER}/mcp/export", json=LIST)

    assert asyncio.run(ask()).status_code == 401


def test_the_gateway(site, app, user, configure):
    with Backend() as backend:
        backend.respond = lambda request: (200, LISTED, {"Mcp-Session-Id": "s"})
        options = {"PUBLIC_TOOLS": ["search"], "HIDE_TOOLS": True, "FORWARD_IDENTITY": True}
        configure(RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": backend.url, **options}])
        assert result_of(site.http.post("/mcp", json=LIST))["tools"] == [{"name": "search"}]
        assert "X-Identity-Token" not in backend.requests[0].headers
        assert site.http.post("/mcp", json=call("read")).status_code == 401
        session = {
            "Mcp-Session-Id": site.call(app.connect(user), "/mcp", json=LIST).headers[
                "Mcp-Session-Id"
            ]
        }
        assert site.http.post("/mcp", json=LIST, headers=session).status_code == 404


@pytest.fixture
def backend(site, configure):
    def make_public(*tools):
        configure(
            RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": running.url, "PUBLIC_TOOLS": tools}]
        )

    with Backend() as running:
        running.make_public = make_public
        running.respond = lambda request: (200, {"result": {}}, {"Mcp-Session-Id": "s"})
        make_public("search")
        yield running


@pytest.mark.parametrize(
    "meta",
    [
        lambda uri: {"ui": {"resourceUri": uri}},
        lambda uri: {"ui/resourceUri": uri, "ui": None},
        lambda uri: {"openai/outputTemplate": uri},
    ],
)
def test_only_a_public_tools_interface_is_public(site, tokens, backend, advance, meta):
    def status(uri, headers=None):
        read = rpc("resources/read", uri=uri)
        return site.http.post("/mcp", json=read, headers=headers).status_code

    backend.make_public("search", "odd")
    uris = {"search": "ui://search", "erase": "ui://erase", "odd": "file:///notes"}
    tools = [{"name": name, "_meta": meta(uri)} for name, uri in uris.items()]
    listed = json.dumps({"id": 1, "result": {"tools": tools}}, indent=1)
    backend.respond = lambda request: (200, listed, {"Content-Type": "application/json"})
    site.call(tokens, "/mcp", json=LIST)  # What a user is shown may be theirs alone.
    site.http.post("/mcp", json=[LIST, call("search")])
    assert status("ui://search") == 401
    assert site.http.post("/mcp", json=LIST).text == listed
    assert [status(each) for each in uris.values()] == [200, 401, 401]
    assert status("ui://search/../erase") == 401
    for name, expected in (("ui://search", 200), ("ui://erase", 401), ("=?base64?!?=", 401)):
        assert status("ui://search", {"Mcp-Method": "resources/read", "Mcp-Name": name}) == expected
    twice = rpc("resources/read", uri="ui://search", URI="ui://erase")
    assert site.http.post("/mcp", json=twice).status_code == 401

    backend.make_public("odd")
    assert status("ui://search") == 401
    backend.make_public("search")
    advance(days=31)
    assert status("ui://search") == 401
    site.http.post("/mcp", json=LIST)
    assert status("ui://search") == 200


@pytest.mark.parametrize(
    "message", [{"id": 0, "result": {}}, {"method": "notifications/cancelled"}]
)
def test_a_public_call_can_be_answered_or_cancelled_in_its_session(site, backend, message):
    began = site.http.post("/mcp", json=rpc("initialize")).headers["Mcp-Session-Id"]
    assert site.http.post("/mcp", json=message).status_code == 202
    assert site.http.post("/mcp", json=message, headers={"Mcp-Session-Id": "s"}).status_code == 404
    dropped = {"Mcp-Session-Id": began, "Connection": "mcp-session-id"}
    assert site.http.post("/mcp", json=message, headers=dropped).status_code == 404
    assert len(backend.requests) == 1
    ok(site.http.post("/mcp", json=message, headers={"Mcp-Session-Id": began}))
    assert json.loads(backend.requests[1].body) == message


def test_a_session_goes_on_for_the_first_to_sign_in_alone(site, app, user, backend, advance):
    def begin():
        return site.http.post("/mcp", json=rpc("initialize")).headers["Mcp-Session-Id"]

    def ask(session, tokens=None):
        headers = {"Mcp-Session-Id": session}
        if tokens:
            return site.call(tokens, "/mcp", headers, json=LIST)
        return site.http.post("/mcp", json=LIST, headers=headers)

    session, unclaimed, own = begin(), begin(), app.connect(user)
    assert ask(session).headers["Mcp-Session-Id"] == session
    for _ in range(2):
        assert ask(session, own).headers["Mcp-Session-Id"] == session
        assert backend.requests[-1].headers["Mcp-Session-Id"] == "s"
    for other in (None, app.connect(UserFactory()), site.app().connect(user)):
        assert ask(session, other).status_code == 404
    ok(ask(session, app.connect(user, scope="read write")))
    for changed in (f"t{session[1:]}", session.replace(".", ".9", 1), f"{session}x", "s"):
        assert [ask(changed, each).status_code for each in (None, own)] == [404, 404]

    advance(days=29)
    assert [ask(each).status_code for each in (session, unclaimed)] == [404, 200]
    advance(days=3)  # The claim is over.
    assert [ask(session, each).status_code for each in (None, app.connect(user))] == [404, 404]


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("library", [MCPServer, FastMCP])
def test_a_session_goes_on_behind_protect_asgi(site, user, library):
    server, own, other = library("test"), token_for(user), token_for(UserFactory())

    async def search() -> str:
        if library is FastMCP:
            assert bool(get_access_token()) == bool(current_access())
        return current_access().user.username if current_access() else "nobody"

    server.tool(name="search")(search)
    if library is FastMCP:
        inner = server.http_app()
    else:
        inner = server.streamable_http_app(host="site.test")
    http = httpx2.AsyncClient(transport=httpx2.ASGITransport(protect_asgi(inner, **POLICY)))

    async def post(message, session=None, token=None):
        headers = ACCEPT | ({"Mcp-Session-Id": session} if session else {})
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        return await http.post(f"{ISSUER}/mcp", json=message, headers=headers)

    async def caller(session, token):
        response = await post(call("search"), session, token)
        if response.status_code != 200:
            return response.status_code
        assert response.headers["Mcp-Session-Id"] == session
        return result_of(response)["content"][0]["text"]

    async def begin(token=None):
        hello = {"capabilities": {}, "clientInfo": {"name": "a", "version": "1"}}
        began = await post(rpc("initialize", protocolVersion="2025-11-25", **hello), None, token)
        session = began.headers["Mcp-Session-Id"]
        await post({"jsonrpc": "2.0", "method": "notifications/initialized"}, session, token)
        return session

    async def story():
        async with inner.router.lifespan_context(inner):
            session = await begin()
            seen = [await caller(session, each) for each in (None, own, own, other, None)]
            assert seen == ["nobody", user.username, user.username, 404, 404]
            bare = session.rpartition(".")[0]
            assert [await caller(bare, each) for each in (None, other)] == [404, 404]
            session = await begin(own)
            seen = [await caller(session, each) for each in (own, other, None)]
            assert seen == [user.username, 404, 404]

    asyncio.run(story())
