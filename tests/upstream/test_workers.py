"""One refresh, however many processes want it."""

import os
import signal
import threading
import time
from datetime import timedelta

import httpx2
import pytest
from django.db import connection
from django.utils import timezone

from mcp_oauth.models import UpstreamSession
from tests.support.http import ok
from tests.support.servers import at_once, free_port, live_site
from tests.upstream.conftest import link, upstream_token

pytestmark = pytest.mark.django_db(transaction=True)


def serve(provider, workers, **settings):
    port = free_port()
    resources = [{"URL": f"http://127.0.0.1:{port}/mcp", "UPSTREAM": "acme"}]
    config = {"UPSTREAMS": {"acme": provider.settings()}, "RESOURCES": resources}
    return live_site(config, settings, workers=workers, port=port)


def expire():
    UpstreamSession.objects.update(expires_at=timezone.now(), retry_at=None)


@pytest.mark.parametrize("atomic_requests", [False, True])
def test_sixteen_requests_on_four_workers_cause_one_call(provider, user, atomic_requests):
    provider.on_refresh = lambda: time.sleep(0.5)
    with serve(provider, 4, DATABASE={"ATOMIC_REQUESTS": atomic_requests}) as site:
        tokens = link(site.app(), user)
        for refreshes in (1, 2):
            expire()
            answers = at_once(*[lambda: ok(site.call(tokens, "/mcp/upstream"))] * 16)
            assert {each["token"] for each in answers} == {f"upstream-access-{refreshes + 1}"}
            assert len({each["pid"] for each in answers}) > 1
            assert len(provider.refreshes) == refreshes

        provider.live_refresh_tokens.clear()
        expire()
        assert set(at_once(*[lambda: site.call(tokens, "/mcp/upstream").status_code] * 16)) == {401}
        assert len(provider.refreshes) == 3


def test_a_worker_killed_midway(provider, user):
    with serve(provider, 1) as site:
        tokens = link(site.app(), user)
        worker, never = ok(site.call(tokens))["pid"], threading.Event()
        provider.on_refresh = lambda: (os.kill(worker, signal.SIGKILL), never.wait(60))
        expire()
        with pytest.raises(httpx2.TransportError):
            site.call(tokens, "/mcp/upstream")
        provider.on_refresh = lambda: None
        assert UpstreamSession.objects.get().leased_until
        assert upstream_token(site, tokens) == "upstream-access-2"
        never.set()


def test_waiting_is_bounded(site, app, linked, advance, monkeypatch):
    monkeypatch.setattr("mcp_oauth.upstream.renewal.WAIT_SECONDS", 0.1)
    advance(seconds=3590)
    linked = ok(app.refresh(linked))
    UpstreamSession.objects.update(leased_until=timezone.now() + timedelta(seconds=25))
    assert upstream_token(site, linked) == "upstream-access-1"
    advance(seconds=10)
    assert site.call(linked, "/mcp/upstream").status_code == 502


@pytest.mark.skipif(connection.vendor != "postgresql", reason="only PostgreSQL has a pool")
def test_more_waiters_than_pooled_connections(provider, user):
    provider.on_refresh = lambda: time.sleep(0.5)
    pool = {"OPTIONS": {"pool": {"min_size": 1, "max_size": 4, "timeout": 5}}}
    with serve(provider, 0, DATABASE=pool) as site:
        tokens = link(site.app(), user)
        expire()
        assert set(at_once(*[lambda: upstream_token(site, tokens)] * 12)) == {"upstream-access-2"}
        assert len(provider.refreshes) == 1
