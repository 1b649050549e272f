"""Open streams, through `protect`, `protect_asgi` and the proxy."""

import asyncio
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import httpx2
import pytest
from django.db import OperationalError, connection
from django.http import FileResponse, StreamingHttpResponse
from django.test import RequestFactory
from django.urls import resolve

from mcp_oauth.contrib.mcp import TokenVerifier
from mcp_oauth.guard import protect, streams
from mcp_oauth.host import runtime
from mcp_oauth.models import Client, Token
from mcp_oauth.tokens.verification import still_standing
from mcp_oauth.upstream import aget_valid_token
from tests.streams.conftest import LISTEN, LISTEN_HEADERS
from tests.support.factories import UserFactory
from tests.support.http import ok
from tests.support.records import family_of
from tests.support.servers import free_port, live_site, wait_for
from tests.upstream.conftest import link

pytestmark = pytest.mark.django_db(transaction=True)
PATHS = ("/mcp/async-events", "/mcp/sdk", "/mcp")


class Stream(threading.Thread):
    """Alive for as long as the server keeps it open."""

    def __init__(self, response):
        super().__init__(daemon=True)
        self.lines, self.ended_well = response.iter_lines(), False
        assert response.status_code == 200 and next(self.lines)
        self.start()

    def run(self):
        with suppress(httpx2.HTTPError):
            list(self.lines)
            self.ended_well = True


@contextmanager
def listening(site, tokens, paths):
    headers = LISTEN_HEADERS | {"Authorization": f"Bearer {tokens['access_token']}"}
    with ExitStack() as stack:
        requests = (site.http.stream("POST", path, json=LISTEN, headers=headers) for path in paths)
        yield [Stream(stack.enter_context(each)) for each in requests]


def test_streams_under_asgi(sdk_backend):
    port, users = free_port(), UserFactory.create_batch(4)
    resource = {"URL": f"http://127.0.0.1:{port}/mcp", "BACKEND": sdk_backend}
    config = {"RESOURCES": [resource], "STREAM_RECHECK_SECONDS": 0.2}
    pool = {"OPTIONS": {"pool": {"min_size": 1, "max_size": 3, "timeout": 5}}}
    settings = {"DATABASE": pool} if connection.vendor == "postgresql" else {}
    with (
        live_site(config, settings, port=port, asgi="tests.site.asgi:application") as site,
        ExitStack() as stack,
    ):
        apps = [site.app() for _ in users]
        tokens = [app.connect(user) for app, user in zip(apps, users, strict=True)]
        kept, *doomed = (stack.enter_context(listening(site, each, PATHS)) for each in tokens)
        assert site.accepts(ok(apps[0].refresh(tokens[0])))  # Twelve streams, three connections.

        apps[1].revoke(tokens[1]["refresh_token"])
        Client.objects.filter(client_id=apps[2].client_id).update(disabled=True)
        type(users[3]).objects.filter(pk=users[3].pk).update(is_active=False)
        wait_for(lambda: all(each.ended_well for group in doomed for each in group))
        assert all(each.is_alive() for each in kept)
        assert "Traceback" not in site.process.output


@pytest.fixture
def open_stream(site, tokens, configure):
    """A stream from a sync view, as a WSGI server reads it."""
    configure(STREAM_RECHECK_SECONDS=0.01)
    bearer = f"Bearer {tokens['access_token']}"
    request = RequestFactory().post("/mcp/events", HTTP_AUTHORIZATION=bearer)
    return lambda: iter(resolve("/mcp/events").func(request))


def test_under_wsgi_it_ends_at_its_next_chunk(app, tokens, open_stream):
    chunks = open_stream()
    assert connection.connection is None
    assert next(chunks)
    app.revoke(tokens["refresh_token"])
    assert len(list(chunks)) < 999


def test_neither_an_outage_nor_an_expiry_cuts_it(open_stream, monkeypatch):
    asked = []

    def away_at_first(ids):
        asked.append(ids)
        if len(asked) < 3:
            raise OperationalError
        return still_standing(ids)

    monkeypatch.setattr(streams, "still_standing", away_at_first)
    chunks = open_stream()
    next(chunks)
    Token.objects.all().delete()
    seen = len(asked)
    wait_for(lambda: len(asked) > seen + 4)
    assert next(chunks)


@pytest.mark.parametrize("kind", [StreamingHttpResponse, FileResponse])
def test_a_download_that_is_cut_does_not_pass_for_whole(app, tokens, configure, kind):
    configure(STREAM_RECHECK_SECONDS=0.01)
    rows = (time.sleep(0.02) or "row" for _ in range(1000))
    request = RequestFactory().post("/mcp", HTTP_AUTHORIZATION=f"Bearer {tokens['access_token']}")
    response = protect(lambda request: kind(rows))(request)
    app.revoke(tokens["refresh_token"])
    with pytest.raises(ConnectionAbortedError):
        list(response)


def test_asking_for_a_providers_token_leaves_the_hosts_cursor_open(app, user, use_provider):
    tokens, everyone = link(app, user), [user, *UserFactory.create_batch(4)]

    async def main():
        access = (await TokenVerifier().verify_token(tokens["access_token"]))._access
        async with runtime.request_beside_django():
            rows = type(user).objects.order_by("pk").aiterator(chunk_size=2)
            return [each async for each in rows if await aget_valid_token(access)]

    assert asyncio.run(main()) == everyone


def test_it_can_be_turned_off(app, tokens, open_stream, configure):
    configure(STREAM_RECHECK_SECONDS=None)
    chunks = open_stream()
    next(chunks)
    app.revoke(tokens["refresh_token"])
    assert all(next(chunks) for _ in range(10))


def test_one_query_for_all_streams(app, django_assert_num_queries):
    ids = {family_of(app.connect(user)).pk for user in UserFactory.create_batch(3)}
    with django_assert_num_queries(1):
        assert still_standing(ids) == ids


def test_a_slow_upstream_refresh_holds_nobody_else_up(app, user, use_provider, provider):
    provider.lifetime, has_begun, bob_is_in = 10, threading.Event(), threading.Event()
    alice, bob = link(app, user), link(app, UserFactory())
    provider.on_refresh = lambda: has_begun.set() or bob_is_in.wait(20)

    async def main():
        verifier = TokenVerifier()
        access = (await verifier.verify_token(alice["access_token"]))._access
        tool = asyncio.create_task(aget_valid_token(access))
        await asyncio.to_thread(has_begun.wait, 20)
        assert await verifier.verify_token(bob["access_token"])
        bob_is_in.set()
        return await tool

    assert asyncio.run(main()).bearer_token == "upstream-access-3"
