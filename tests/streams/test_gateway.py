"""The proxy before an MCP server that knows nothing of our users."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx2
import jwt
import pytest
from django.core.asgi import get_asgi_application
from django.core.checks import run_checks
from django.db import connections
from mcp import Client, MCPError

from mcp_oauth.conf import get_config
from mcp_oauth.doctor.backend import examine
from tests.streams.conftest import ACCEPT, LISTEN, LISTEN_HEADERS
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, ok
from tests.support.records import command
from tests.support.sdk import SdkClient
from tests.support.servers import free_port, live_site
from tests.upstream.test_proxy import Backend


@pytest.fixture
def before(site, configure):
    return lambda url, **more: configure(
        RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": url, **more}]
    )


@pytest.fixture
def backend(before):
    with Backend() as running:
        before(running.url)
        yield running


def under_asgi(*requests):
    """Post each of (tokens, headers) on one event loop."""

    async def post_all():
        async with httpx2.AsyncClient(
            transport=httpx2.ASGITransport(get_asgi_application())
        ) as http:
            return [
                await http.post(
                    f"{ISSUER}/mcp",
                    headers={"Authorization": f"Bearer {tokens['access_token']}", **headers},
                )
                for tokens, headers in requests
            ]

    return asyncio.run(post_all())


def test_a_session_belongs_to_its_user_and_client(site, app, user, before, sdk_backend, configure):
    def rpc(tokens, headers, method, **message):
        return site.call(
            tokens, "/mcp", headers, json={"jsonrpc": "2.0", "method": method, **message}
        )

    before(sdk_backend)
    own = app.connect(user)
    hello = {
        "protocolVersion": "2025-11-25",
        "capabilities": {},
        "clientInfo": {"name": "a", "version": "1"},
    }
    signed = rpc(own, ACCEPT, "initialize", id=1, params=hello).headers["Mcp-Session-Id"]
    session = ACCEPT | {"Mcp-Session-Id": signed}
    rpc(own, session, "notifications/initialized")
    for other in (app.connect(UserFactory()), site.app().connect(user)):
        assert rpc(other, session, "ping", id=2).status_code == 404
        bearer = {"Authorization": f"Bearer {other['access_token']}"}
        assert site.http.delete("/mcp", headers=session | bearer).status_code == 404
    bare = ACCEPT | {"Mcp-Session-Id": signed.rpartition(".")[0]}
    assert rpc(own, bare, "ping", id=2).status_code == 404
    configure(ENCRYPTION_KEYS=["k" * 32])
    assert (
        "hi"
        in rpc(ok(app.refresh(own)), session, "tools/call", id=3, params={"name": "hello"}).text
    )


@pytest.mark.django_db(transaction=True)
def test_underscores(tokens, backend):
    under_asgi((tokens, {"Mcp-Param-tenant_id": "7", "Mcp-Session_Id": "x", "Mcp-Session.Id": "x"}))
    passed = {name: value for name, value in backend.requests[0].headers.items() if "mcp" in name}
    assert passed == {"mcp-param-tenant_id": "7"}


@pytest.mark.django_db(transaction=True)
def test_bytes_pass_only_where_the_guard_reads_none(tokens, backend):
    word = "zo\u00eb".encode()
    under_asgi((tokens, {"Mcp-Param-A": word, "Last-Event-ID": word, "Mcp-Name": word}))
    seen = backend.requests[0].headers
    assert seen["Mcp-Param-A"] == seen["Last-Event-ID"] == word.decode("latin-1")
    assert "Mcp-Name" not in seen


@pytest.mark.parametrize("with_identity", [True, False])
def test_a_backend_can_tell_a_public_calls_customer(
    site, backend, configure, settings, with_identity
):
    settings.ALLOWED_HOSTS = ["*"]
    options = {"BACKEND": backend.url, "FORWARD_IDENTITY": with_identity, "PUBLIC_TOOLS": []}
    configure(RESOURCES=[{"URL": "https://{tenant}.site.test/mcp", **options}])
    for url in ("https://acme.site.test/mcp", "https://globex.site.test/mcp"):
        ok(site.http.post(url, json={"method": "ping"}, headers={"X-Forwarded-Resource": "x"}))
        assert backend.requests[-1].headers.get_all("X-Forwarded-Resource") == [url]
        assert "X-Identity-Token" not in backend.requests[-1].headers


def test_identity(site, app, backend, before, token_format):
    forged = {"X-Forwarded-User": "root", "X-Identity-Token": "x"}
    user = UserFactory(username="zo\u00eb+x@a.test\r\nX: y")
    tokens = app.connect(user)
    site.call(tokens, "/mcp", forged)
    assert not any(name in backend.requests[0].headers for name in forged)

    before(backend.url, FORWARD_IDENTITY=True)
    (key,) = ok(site.http.get("/.well-known/jwks.json"))["keys"]
    site.call(tokens, "/mcp", forged)
    seen = backend.requests[1].headers
    assert seen.get_all("X-Forwarded-User") == ["zo%C3%AB%2Bx@a.test%0D%0AX%3A%20y"]
    (proof,) = seen.get_all("X-Identity-Token")
    claims = jwt.decode(proof, jwt.PyJWK(key), audience=backend.url, issuer=ISSUER)
    assert (claims["sub"], claims["client_id"], claims["scope"]) == (
        str(user.pk),
        app.client_id,
        "read",
    )
    assert claims["exp"] - claims["iat"] == 60
    assert jwt.get_unverified_header(proof)["typ"] == "mcp-identity+jwt"
    assert not site.accepts(proof)

    made = command("mcp_clients", "setup", "--client-credentials", "--json")
    service = App(site, made["client_id"], made["client_secret"])
    site.call(ok(service.post("/oauth/token", grant_type="client_credentials")), "/mcp", forged)
    assert "X-Forwarded-User" not in backend.requests[2].headers


def test_the_doctor_knows_the_sdks_routes(before, sdk_backend):
    for url, level, words in (
        (sdk_backend, "ok", "speaks Streamable HTTP"),
        (f"{sdk_backend}/", "FAIL", f"redirects to {sdk_backend}"),
        (sdk_backend.replace("/mcp", "/sse"), "FAIL", "only the old SSE transport"),
    ):
        before(url)
        finding = examine(get_config().default_resource)
        assert (finding.level, words in finding.message) == (level, True), finding


@pytest.mark.django_db(transaction=True)
def test_a_race_for_an_open_session_has_one_winner(site, app, user, backend, before):
    before(backend.url, PUBLIC_TOOLS=[])
    backend.respond = lambda request: (200, {}, {"Mcp-Session-Id": "s"})
    began = site.http.post("/mcp", json={"method": "initialize"}).headers["Mcp-Session-Id"]
    racers = [app.connect(user), app.connect(UserFactory())] * 4

    def status(tokens):
        try:
            return site.call(tokens, "/mcp", {"Mcp-Session-Id": began}).status_code
        finally:
            connections.close_all()

    with ThreadPoolExecutor(len(racers)) as pool:
        assert list(pool.map(status, racers)) in ([200, 404] * 4, [404, 200] * 4)


def test_a_backend_with_identity_is_no_resource(site, configure):
    proxied = {"URL": f"{ISSUER}/mcp", "BACKEND": "https://in.test/", "FORWARD_IDENTITY": True}
    configure(RESOURCES=[proxied, "https://in.test"])
    assert "audience" in run_checks(tags=["mcp_oauth"])[0].hint


class KeepsAlive(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.seen.append((self.client_address, self.headers["Cookie"]))
        self.send_response(200)
        self.send_header("Set-Cookie", "session=alice")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *args):
        pass


@pytest.mark.django_db(transaction=True)
def test_connections_are_reused_and_cookies_are_not(site, tokens, before):
    with ThreadingHTTPServer(("127.0.0.1", 0), KeepsAlive) as server:
        server.seen, server.block_on_close = [], False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        before(f"http://127.0.0.1:{server.server_port}")
        answers = [site.call(tokens, "/mcp") for _ in range(5)] + under_asgi(*[(tokens, {})] * 5)
        server.shutdown()
    assert {each.status_code for each in answers} == {200}
    assert {cookie for _peer, cookie in server.seen} == {None}
    assert len(set(server.seen)) == 2  # One under WSGI, and one under ASGI.


def test_under_wsgi_a_listen_is_declined(site, tokens, backend):
    response = site.call(tokens, "/mcp", LISTEN_HEADERS, json=LISTEN)
    assert (response.json()["id"], response.json()["error"]["code"]) == (7, -32601)
    assert backend.requests == []
    ok(site.call(tokens, "/mcp", json={"method": "tools/call", "params": {"name": "listen"}}))


@pytest.mark.django_db(transaction=True)
def test_the_sdk_understands_that_and_carries_on(user, sdk_backend):
    port = free_port()
    url = f"http://127.0.0.1:{port}/mcp"
    with live_site(
        {"RESOURCES": [{"URL": url, "BACKEND": sdk_backend}]}, port=port, workers=1
    ) as site:
        auth = SdkClient(url, site.browser(user)).auth

        async def story():
            async with asyncio.timeout(60), Client(url, auth=auth) as client:
                with pytest.raises(MCPError, match="Method not found"):
                    async with client.listen(tools_list_changed=True):
                        pass
                return (await client.call_tool("hello")).content[0].text

        assert asyncio.run(story()) == "hi"


def test_a_buffered_answer_is_limited_in_time_and_size(site, tokens, backend, before, monkeypatch):
    def trickle():
        for _ in range(200):
            time.sleep(0.02)
            yield ": keep-alive\n\n"

    before(backend.url, BACKEND_SECONDS=1)
    backend.respond = lambda request: (200, trickle(), {"Content-Type": "text/event-stream"})
    assert site.call(tokens, "/mcp").status_code == 502
    monkeypatch.setattr("mcp_oauth.proxy.backend.MAX_BUFFERED_BYTES", 100)
    for size, status in ((100, 200), (101, 502)):
        backend.respond = lambda request, size=size: (200, "x" * size, {})
        assert site.call(tokens, "/mcp").status_code == status
