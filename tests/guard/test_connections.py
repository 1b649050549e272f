"""The guard leaves the host its transactions and its database connections."""

import asyncio
import sys
import threading
from functools import partial

import anyio
import httpx2
import pytest
from django.contrib.auth.models import Group
from django.core.checks import run_checks
from django.db import connection, connections, transaction
from django.test import RequestFactory
from fastmcp import FastMCP
from mcp.server.mcpserver import MCPServer

from mcp_oauth.contrib.mcp import protect_asgi
from mcp_oauth.guard import protect
from mcp_oauth.host import anyio_threads, runtime
from mcp_oauth.testing import token_for
from tests.guard.adapters import MCP, call, headers_for, text_of
from tests.support.http import Site
from tests.support.servers import Process, at_once, free_port, live_site, site_environment, wait_for

pytestmark = pytest.mark.django_db(transaction=True)


def test_exempting_another_database_keeps_the_views_transaction(site, user, monkeypatch):
    monkeypatch.setitem(connections.settings["default"], "ATOMIC_REQUESTS", True)

    @transaction.non_atomic_requests(using="analytics")
    def view(request):
        Group.objects.create(name="half done")
        raise RuntimeError

    request = RequestFactory().post("/mcp", HTTP_AUTHORIZATION=f"Bearer {token_for(user)}")
    with pytest.raises(RuntimeError):
        protect(view)(request)
    assert not Group.objects.exists()


@pytest.mark.parametrize("library", [MCPServer, FastMCP])
def test_sync_tools_give_their_connections_back(site, user, library, monkeypatch):
    monkeypatch.setattr(anyio_threads, "SWEEP_SECONDS", 60)  # The end of a request must do it.
    used, server, together = [], library("test"), threading.Barrier(12, timeout=20)

    @server.tool()
    def count() -> int:
        together.wait()  # More threads than DATABASE_POOL has connections.
        used.append(connections["default"])
        return Group.objects.count()

    make = server.http_app if library is FastMCP else server.streamable_http_app
    options = {} if library is FastMCP else {"host": "site.test"}
    inner = make(stateless_http=True, json_response=True, **options)
    transport, headers = httpx2.ASGITransport(protect_asgi(inner)), headers_for(token_for(user))

    async def two_bursts():
        async with (
            inner.router.lifespan_context(inner),
            httpx2.AsyncClient(transport=transport, headers=headers) as http,
        ):
            for _burst in range(2):
                calls = (http.post(MCP, json=call("count")) for _ in range(together.parties))
                assert {text_of(each) for each in await asyncio.gather(*calls)} == {"0"}
                assert [each for each in used if each.connection] == []

    asyncio.run(two_bursts())


def test_so_do_threads_that_outlive_their_request_or_are_retired(monkeypatch):
    def tool():
        Group.objects.count()
        return threading.current_thread(), connections["default"]

    async def until_all_are_closed():
        _thread, used = await anyio.to_thread.run_sync(tool)
        await asyncio.to_thread(wait_for, lambda: not (used.connection or abandoned.connection))

    retired, abandoned = asyncio.run(anyio.to_thread.run_sync(tool))
    retired.join()
    assert abandoned.connection
    monkeypatch.setattr(anyio_threads, "SWEEP_SECONDS", 0.01)
    asyncio.run(until_all_are_closed())


@pytest.mark.skipif(connection.vendor != "postgresql", reason="Only PostgreSQL has a pool")
def test_a_guard_inside_the_hosts_transaction_does_not_wait_for_the_pool(user):
    pool = {"min_size": 4, "max_size": 4, "timeout": 8}
    database = {"ATOMIC_REQUESTS": True, "OPTIONS": {"pool": pool}}
    settings = {"DATABASE": database, "ROOT_URLCONF": "tests.ecosystem.test_adapters"}
    with live_site(settings=settings) as site:
        app = site.app()
        tokens = [*(app.connect(user, scope="write") for _ in range(12)), *["unknown"] * 6]
        answers = at_once(*(partial(site.call, each, "/mcp/drf") for each in tokens))
    assert [each.status_code for each in answers] == [200] * 12 + [401] * 6


@pytest.mark.skipif(connection.vendor != "postgresql", reason="Only PostgreSQL has a pool")
def test_nor_does_a_thread_that_it_starts(monkeypatch):
    def pool_in_a_further_thread():
        return runtime.in_background(lambda: connection.pool).result()

    with transaction.atomic(), monkeypatch.context() as patch:
        patch.setitem(connections.settings["default"]["OPTIONS"], "pool", True)
        assert runtime.outside_transaction(pool_in_a_further_thread) is None


def test_the_gateway_refuses_to_serve_under_gevent(site, configure, monkeypatch):
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    resources = [{"URL": f"{url}/mcp", "BACKEND": f"{url}/unused"}]
    command = [sys.executable, "-m", "gunicorn", "project.wsgi", "-k", "gevent", "-b", url[7:]]
    command += ["--no-control-socket"]
    with Process(command, port, site_environment(url, {"RESOURCES": resources})) as server:
        assert Site(url).call("any", "/mcp").status_code == 503
        assert "under_gevent" in server.output
        assert Site(url).register().status_code == 201  # The rest of the site is unharmed.

    configure(RESOURCES=resources)
    monkeypatch.setattr(runtime, "is_under_gevent", lambda: True)
    assert "mcp_oauth.E007" in [each.id for each in run_checks(tags=["mcp_oauth"])]
