"""The limits in docs/security.md, on a worker whose memory is capped."""

import json
import resource
import socket
import sys

import pytest

from tests.support.http import CALLBACK, error, ok
from tests.support.servers import live_site

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")


def headers_only(site, path, length):
    """Declare a body and never send it. An answer shows that the server did not wait for it."""
    with socket.create_connection(("127.0.0.1", site.process.port), timeout=20) as connection:
        request = f"POST {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: {length}\r\n\r\n"
        connection.sendall(request.encode())
        connection.shutdown(socket.SHUT_WR)
        return connection.makefile().read()


@pytest.mark.django_db(transaction=True)
def test_limits(user):
    with live_site(workers=1) as site:
        app = site.app()
        tokens = app.connect(user)
        worker = ok(site.call(tokens))["pid"]
        with open(f"/proc/{worker}/statm") as statm:
            cap = int(statm.read().split()[0]) * resource.getpagesize() + 32 * 2**20
        resource.prlimit(worker, resource.RLIMIT_AS, (cap, cap))

        for name in ("token", "register", "revoke", "introspect"):
            assert "The limit is 65536 bytes" in headers_only(site, f"/oauth/{name}", 10**10)
        nested = json.loads("[" * 20 + "]" * 20)
        for response, expected in (
            (app.refresh("x" * 8193), "longer than 8192"),
            (app.refresh("x", **{f"f{n}": "" for n in range(100)}), "more than 100 fields"),
            (site.register(redirect_uris=[CALLBACK] * 51), "at most 50"),
            (site.register(redirect_uris=[CALLBACK + "x" * 2048]), "2048"),
            (site.register(extra=nested), "more than 20 deep"),
            (site.http.post("/oauth/register", content="[" * 65_000), "not JSON"),
        ):
            assert response.status_code == 400
            assert expected in response.json()["error_description"]

        assert error(app.refresh("x" * 8192)) == (400, "invalid_grant")
        many = [f"{CALLBACK}/{n}" for n in range(50)]
        assert site.register(redirect_uris=many, extra=nested[0]).status_code == 201
        assert ok(site.call(tokens))["pid"] == worker
