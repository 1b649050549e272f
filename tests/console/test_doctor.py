"""mcp_doctor against a real site, broken on purpose in one way at a time."""

import re
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from io import StringIO
from wsgiref.simple_server import WSGIRequestHandler, make_server

import pytest
from django.core.management import CommandError, call_command
from django.core.wsgi import get_wsgi_application

from tests.support.demo import running_demo
from tests.support.http import Site
from tests.support.records import command
from tests.support.servers import ROOT, clean_environment, free_port
from tests.support.tls import self_signed, server_context
from tests.upstream.test_proxy import Backend

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.usefixtures("plain_urls")]


class Quiet(WSGIRequestHandler):
    def log_message(self, *args):
        pass


@pytest.fixture
def serve(configure, tmp_path):
    """Serve Django behind `proxy(environ, start_response, django)`, and yield the site's URL."""

    @contextmanager
    def serve(proxy=lambda environ, start, django: django(environ, start), tls=False):
        django = get_wsgi_application()
        server = make_server("127.0.0.1", 0, lambda *a: proxy(*a, django), handler_class=Quiet)
        if tls:
            context = server_context(*self_signed(tmp_path))
            server.socket = context.wrap_socket(server.socket, server_side=True)
        url = f"http{'s' * tls}://127.0.0.1:{server.server_port}"
        configure(ISSUER=url)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield url
        finally:
            server.shutdown()
            server.server_close()

    return serve


def diagnosis(*words):
    with pytest.raises(CommandError, match="failed"):
        call_command("mcp_doctor", *words, stdout=(out := StringIO()))
    return out.getvalue().partition("FAIL")[2]


def answering(prefix, status, headers=(), method=None, body=b""):
    def proxy(environ, start, django):
        if environ["PATH_INFO"].startswith(prefix) and method in (None, environ["REQUEST_METHOD"]):
            start(status, list(headers))
            return [body]
        return django(environ, start)

    return proxy


def dropping_authorization(environ, start, django):
    environ.pop("HTTP_AUTHORIZATION", None)
    return django(environ, start)


def test_a_healthy_site(serve):
    command("reap_tokens")
    with serve():
        command("mcp_doctor")
        report = command("mcp_doctor")  # The first run's probes are not among the refusals.
    assert report.count("\n  ok  ") == 12
    assert "warn" not in report


@pytest.mark.parametrize(
    ("proxy", "expected"),
    [
        (answering("/mcp", "200 OK"), "Challenge: With no token: HTTP 200"),
        (answering("/mcp", "401 Unauthorized"), "Challenge: The 401 does not say"),
        (answering("/mcp", "301 Moved", [("Location", "/mcp/")]), "Redirect"),
        (answering("/oauth/token", "302 Found", [("Location", "/login")]), "Redirect"),
        (answering("/.well-known/", "404 Not Found"), "Resource metadata"),
        (answering("/.well-known/oauth-auth", "200 OK", body=b'{"issuer": "\\u001b"}'), "Issuer"),
        (answering("/.well-known/jwks", "200 OK", body=b'{"keys": []}'), "JWKS"),
        (answering("/oauth/", "405 Not Allowed", method="OPTIONS"), "CORS"),
        (dropping_authorization, "Authorization header"),
    ],
)
def test_a_broken_proxy(serve, proxy, expected):
    with serve(proxy):
        report = diagnosis()
    assert report.lstrip().startswith(expected)
    assert "\n        -> " in report
    assert "\x1b" not in report


EVENTS = {"Content-Type": "text/event-stream"}
OLD_STREAM = (200, "event: endpoint\r\ndata: /messages/?session_id=1\r\n\r\n", EVENTS)
ANSWER = '{"jsonrpc": "2.0", "id": 1, "result": {}}'


@pytest.mark.parametrize(
    ("to_post", "to_get", "expected"),
    [
        ((200, f"id: 1\ndata:\n\ndata: {ANSWER}\n\n", EVENTS), None, "ok .* speaks Streamable"),
        ((400, {"jsonrpc": "2.0", "error": {}}, {}), (405, "", {}), "ok .* speaks Streamable"),
        ((307, "", {"Location": "/mcp/?key=secret"}), None, "FAIL .* redirects to /mcp/$"),
        ((405, "", {}), OLD_STREAM, "FAIL .* only the old SSE transport"),
        (OLD_STREAM, None, "FAIL .* only the old SSE transport"),
        ((200, "<html>", {}), (200, "<html>", {}), "FAIL .* no MCP answer: HTTP 200"),
        ((401, "", {}), None, "FAIL .* refuses the gateway"),
    ],
)
def test_the_backend(serve, configure, to_post, to_get, expected):
    with serve() as url, Backend() as backend, suppress(CommandError):
        backend.respond = lambda request: to_get if request.command == "GET" else to_post
        resource = {"URL": f"{url}/mcp", "BACKEND": f"{backend.url}?key=secret", "PUBLIC_TOOLS": []}
        configure(RESOURCES=[resource])
        call_command("mcp_doctor", stdout=(out := StringIO()))
    assert re.search(expected, out.getvalue(), re.M)
    assert out.getvalue().count("FAIL") == expected.count("FAIL")
    assert "secret" not in out.getvalue()


def test_a_backend_that_is_down(serve, configure):
    with serve() as url:
        configure(RESOURCES=[{"URL": f"{url}/mcp", "BACKEND": f"http://127.0.0.1:{free_port()}"}])
        assert re.match(r"\s*Backend: .* cannot be reached", diagnosis())


def test_a_resource_under_another_name(serve, configure):
    with serve() as url:
        assert "FAIL" not in command("mcp_doctor", f"{url}/mcp?x".replace("127.0.0.1", "localhost"))
        configure(RESOURCES=["https://site.test/mcp"])
        assert "Resource: The 401 points to" in diagnosis(f"{url}/mcp")


def test_a_site_that_is_down(serve, configure):
    configure(ISSUER=f"http://127.0.0.1:{free_port()}")
    assert "cannot be reached" in diagnosis()
    assert "not a valid https URL" in diagnosis("nonsense")


def test_tls_and_proxy_headers(serve, settings, tmp_path):
    def ending_tls(environ, start, django):
        return django(environ | {"HTTP_X_FORWARDED_PROTO": "https"}, start)

    with serve(ending_tls, tls=True):
        trust = ("--ca-bundle", str(tmp_path / "cert.pem"))
        assert "TLS" in diagnosis()
        assert "SECURE_PROXY_SSL_HEADER" in diagnosis(*trust)
        settings.SECURE_PROXY_SSL_HEADER = ("HTTP_X_FORWARDED_PROTO", "https")
        assert "FAIL" not in command("mcp_doctor", *trust)


def test_what_the_records_show(serve, user, settings):
    with serve() as url:
        app = Site(url).app()
        tokens = app.connect(user)
        app.refresh(tokens)
        app.refresh(tokens)
        report = command("mcp_doctor")
        assert "warn  Reaper: It has not run" in report
        assert "warn  Refresh races: 1" in report
        assert "REFRESH_GRACE_SECONDS" in report
        settings.SECRET_KEY = "another-" * 8
        assert "SECRET_KEY_FALLBACKS" in diagnosis()


def test_no_login_page(serve, settings):
    settings.LOGIN_URL = "/nowhere/"
    with serve():
        assert "LOGIN_URL" in diagnosis()


@pytest.mark.parametrize(
    ("issuer_path", "resource_path", "cause"),
    [
        ("/mcp", "/mcp/mcp", "ISSUER ends in the MCP server's path"),
        ("", "/tools", "No view serves the resource"),
    ],
)
def test_each_mistake_has_its_own_hint(serve, configure, issuer_path, resource_path, cause):
    with serve() as url, pytest.raises(CommandError):
        configure(ISSUER=url + issuer_path, RESOURCES=[url + resource_path])
        call_command("mcp_doctor", stdout=(out := StringIO()))
    assert cause in out.getvalue()
    assert "No view is at this URL" in out.getvalue()


def test_a_view_outside_the_resources(serve):
    with serve() as url:
        assert "RESOURCES lacks a guarded view's URL" in diagnosis(f"{url}/other")


@pytest.mark.tooling
def test_it_finds_the_demo_on_its_port(tmp_path):
    with running_demo(tmp_path) as demo:
        doctor = [sys.executable, "manage.py", "mcp_doctor"]
        env = clean_environment(DATA_DIR=str(tmp_path))
        assert f"{demo.url}/mcp" in subprocess.check_output(doctor, cwd=ROOT, env=env, text=True)
