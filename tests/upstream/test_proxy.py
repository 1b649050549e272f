import threading

import pytest

from tests.support.http import ISSUER, ok
from tests.support.servers import free_port, live_site
from tests.support.stub_server import StubServer
from tests.upstream.conftest import link


class Backend(StubServer):
    def __init__(self):
        self.requests = []
        self.respond = lambda request: (200, {"result": {}}, {})

    def answer(self, request):
        self.requests.append(request)
        return self.respond(request)


@pytest.fixture
def backend(use_provider):
    with Backend() as running:
        use_provider(backend=f"{running.url}/inner?fixed=1")
        yield running


def test_what_passes_and_what_does_not(site, app, user, backend):
    kept = {"Mcp-Param-A": "s", "MCP-Protocol-Version": "2026-07-28", "Last-Event-ID": "7"}
    kept |= {"Mcp-Param-Tab": "a\tb", "Mcp-Param-Empty": "", "Baggage": "a=b"}
    kept |= {"Accept-Language": "de", "User-Agent": "a-client/1"}
    dropped = {"Cookie": "a=b", "X-Forwarded-Host": "x", "Proxy-Authorization": "x", "Mcp-Hop": "x"}
    back = {"Mcp-Session-Id": "t", "Set-Cookie": "a=b", "WWW-Authenticate": "x"}
    backend.respond = lambda request: (202, {"result": 1}, back)
    tokens = link(app, user)
    headers = kept | dropped | {"Connection": "Mcp-Hop", "Host": "other.test"}
    response = site.call(tokens, "/mcp/?access_token=x&to=elsewhere", headers, content=b"body")
    (seen,) = backend.requests
    assert (seen.path, seen.body) == ("/inner?fixed=1", b"body")
    assert seen.headers["Authorization"] == "Bearer upstream-access-1"
    assert seen.headers["Host"] == backend.url[7:]
    assert {name: seen.headers[name] for name in kept} == kept
    assert not any(name in seen.headers for name in dropped)
    assert tokens["access_token"] not in str(seen.headers)
    assert (response.status_code, response.json()) == (202, {"result": 1})
    assert [name for name in back if name in response.headers] == ["Mcp-Session-Id"]


def test_an_answer_gains_no_type_and_keeps_its_headers(site, app, user, backend):
    kept = {"Content-Language": "de", "RateLimit": '"a";r=0', "X-Request-Id": "7", "Mcp-X": "a\tb"}
    backend.respond = lambda request: (202, "", kept)
    response = site.call(link(app, user), "/mcp")
    assert {name: response.headers.get(name) for name in kept} == kept
    assert "Content-Type" not in response.headers


def test_nothing_else_reaches_the_backend(site, app, user, backend):
    assert site.http.post("/mcp").status_code == 401
    tokens = link(app, user)
    for path in ("/mcp/x", "/mcp/%2e%2e/x", "/mcp@other.test", "/mcp//other.test/"):
        assert site.call(tokens, path).status_code == 404
    assert backend.requests == []


def test_redirects_are_not_followed(site, app, user, backend):
    backend.respond = lambda request: (307, "", {"Location": f"{backend.url}/moved"})
    response = site.call(link(app, user), "/mcp")
    assert (response.status_code, len(backend.requests)) == (502, 1)
    assert "Location" not in response.headers


@pytest.mark.parametrize(("accepted", "status"), [("upstream-access-2", 200), ("nothing", 502)])
def test_a_401_causes_one_forced_refresh(site, app, user, backend, provider, accepted, status):
    backend.respond = lambda r: (200 if accepted in r.headers["Authorization"] else 401, {}, {})
    tokens = link(app, user)
    assert site.call(tokens, "/mcp", content=b"body").status_code == status
    assert [each.body for each in backend.requests] == [b"body"] * 2
    assert len(provider.refreshes) == 1
    ok(app.refresh(tokens))


def test_a_401_for_a_revoked_grant_ends_the_family(site, app, user, backend, provider):
    backend.respond = lambda request: (401, {}, {})
    tokens = link(app, user)
    provider.live_refresh_tokens.clear()
    assert site.call(tokens, "/mcp").status_code == 401
    assert app.refresh(tokens).status_code == 400


def test_without_a_provider_no_token_is_sent(site, app, user, backend, configure):
    configure(RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": backend.url}])
    tokens = app.connect(user)
    ok(site.call(tokens, "/mcp"))
    assert "Authorization" not in backend.requests[0].headers
    configure(RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": f"http://127.0.0.1:{free_port()}"}])
    assert site.call(tokens, "/mcp").status_code == 502


@pytest.mark.django_db(transaction=True)
def test_events_stream_under_asgi(user, backend, provider):
    first_has_arrived = threading.Event()

    def events():
        yield "data: first\n\n"
        yield f"data: {first_has_arrived.wait(20)}\n\n"

    backend.respond = lambda request: (200, events(), {"Content-Type": "text/event-stream"})
    port = free_port()
    resource = {"URL": f"http://127.0.0.1:{port}/mcp", "UPSTREAM": "acme", "BACKEND": backend.url}
    config = {"RESOURCES": [resource], "UPSTREAMS": {"acme": provider.settings()}}
    with live_site(config, port=port) as site:
        headers = {"Authorization": f"Bearer {link(site.app(), user)['access_token']}"}
        with site.http.stream("GET", "/mcp", headers=headers) as response:
            lines = filter(None, response.iter_lines())
            assert next(lines) == "data: first"
            first_has_arrived.set()
            assert list(lines) == ["data: True"]


def test_scopes_hold_under_every_spelling(site, app, user, backend, configure):
    scopes = {"REQUIRED_SCOPES": ["write"], "TOOL_SCOPES": {"erase": ["admin"]}}
    configure(RESOURCES=[{"URL": f"{ISSUER}/mcp", "BACKEND": backend.url, **scopes}])
    reader, writer = app.connect(user), app.connect(user, scope="write")
    assert [site.call(reader, f"/mcp{end}").status_code for end in ("", "/", "//")] == [
        403,
        403,
        404,
    ]
    erase = {"method": "tools/call", "params": {"name": "erase"}}
    assert site.call(writer, "/mcp", json=erase).status_code == 403
    assert backend.requests == []
    ok(site.call(writer, "/mcp"))


@pytest.mark.parametrize("answer", [(999, {}, {}), (200, '{"res', {"Content-Length": "100"})])
def test_a_broken_answer(site, app, user, backend, answer):
    backend.respond = lambda request: answer
    assert site.call(link(app, user), "/mcp").status_code == 502
