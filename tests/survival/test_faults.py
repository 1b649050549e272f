"""Whatever fails, and whenever, the old token or the new one works."""

import itertools
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import httpx2
import pytest
from django.db import connection

from tests.support.demo import Demo
from tests.support.http import ok
from tests.support.servers import ROOT, live_site, site_environment, wait_for
from tests.survival import rounds
from tests.survival.databases import own_database

pytestmark = pytest.mark.django_db(transaction=True)
GRACE = {"REFRESH_GRACE_SECONDS": 300}


def assert_outage(response):
    assert response.status_code == 503, response.text
    assert int(response.headers["Retry-After"]) > 0


@pytest.mark.parametrize("grace", [0, 60])
def test_the_database_fails_at_each_statement(user, settings, grace):
    def each_failure(prepare, attempt):
        for position in itertools.count(1):
            subject = prepare()
            response = attempt(subject, headers={"X-Fail-At": str(position)})
            if response.headers["X-Failed"] == "False":
                assert position > 5
                return
            assert_outage(response)
            yield subject, response.headers["X-Failed"] == "after commit"

    failing = {"MIDDLEWARE": ["tests.site.middleware.failing_database", *settings.MIDDLEWARE]}
    with live_site({"REFRESH_GRACE_SECONDS": grace}, failing, workers=1) as site:
        app = site.app(token_endpoint_auth_method="client_secret_post")
        app.connect(user)
        for code, was_committed in each_failure(lambda: app.code(user), app.exchange):
            assert app.exchange(code).status_code == (400 if was_committed else 200)
        for tokens, was_committed in each_failure(lambda: app.connect(user), app.refresh):
            if was_committed and not grace:  # A lost answer cannot be told from theft.
                assert app.refresh(tokens).status_code == 400
            else:
                assert site.accepts(tokens)
                assert site.accepts(ok(app.refresh(tokens)))

        tokens = app.connect(user)
        assert_outage(site.call(tokens, headers={"X-Fail-At": "1"}))
        ok(site.call(tokens, headers={"X-Fail-At": "2"}))  # Only noting its use failed.
        assert_outage(site.browser(user).get(app.authorize_url(), headers={"X-Fail-At": "1"}))


@contextmanager
def load(app, everyone):
    """Clients that refresh and call, and after a failure try again with what they hold."""
    seen, stop = Counter(), threading.Event()

    def run(tokens):
        deadline = time.monotonic() + 600
        while not stop.is_set() and time.monotonic() < deadline:
            try:
                response = app.refresh(tokens)
                if response.status_code == 200:
                    response = app.site.call(tokens := response.json())
                if response.status_code != 200:
                    assert_outage(response)
                    time.sleep(0.05)
                seen[response.status_code] += 1
            except httpx2.TransportError:
                seen["cut off"] += 1
        return tokens

    def more(outcome, count=8):
        target = seen[outcome] + count
        wait_for(lambda: seen[outcome] >= target or any(each.done() for each in clients))

    with ThreadPoolExecutor(len(everyone)) as pool:
        clients = [pool.submit(run, tokens) for tokens in everyone]
        try:
            more(200)
            yield more
            more(200, 30)
        finally:
            stop.set()
    for client in clients:
        assert app.site.accepts(ok(app.refresh(client.result())))


def test_workers_are_killed_under_load(user):
    with live_site(GRACE, workers=4) as site:
        app = site.app()
        probe, *everyone = (app.connect(user) for _ in range(7))
        with load(app, everyone) as more:
            for _ in range(rounds(6, 100)):
                with suppress(httpx2.TransportError, ProcessLookupError):
                    os.kill(ok(site.call(probe))["pid"], signal.SIGKILL)
                more(200)
        assert "SIGKILL" in site.process.output


@pytest.mark.skipif(connection.vendor != "sqlite", reason="SQLite's form of an outage")
def test_sqlite_is_locked_under_load(user):
    # With Django's default of deferred transactions, too.
    options = {"DATABASE": {"OPTIONS": {"timeout": 0.5}}}
    with live_site(GRACE, options, workers=4) as site:
        app = site.app()
        with load(app, [app.connect(user) for _ in range(4)]) as more:
            for _ in range(rounds(1, 10)):
                with closing(sqlite3.connect(connection.settings_dict["NAME"], timeout=30)) as lock:
                    lock.execute("BEGIN IMMEDIATE")
                    more(503, 4)
                more(200)


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has no server")
def test_the_database_is_killed_and_restarted_under_load():
    with own_database() as (database, server), ExitStack() as running:
        settings = {"DATABASE": database | {"CONN_MAX_AGE": 60}}
        running.enter_context(server())
        script = "from django.core.management import call_command as c; c('migrate', verbosity=0)\n"
        script += "User.objects.create_user('admin', password='secret')"
        env = site_environment("http://127.0.0.1", settings=settings)
        subprocess.run(
            [sys.executable, "manage.py", "shell", "-c", script], cwd=ROOT, env=env, check=True
        )
        with live_site(GRACE, settings, workers=4) as live:
            site = Demo(live.url, "secret")
            app = site.app()
            with load(app, [site.connect(app) for _ in range(6)]) as more:
                for _ in range(rounds(1, 10)):
                    running.close()
                    more(503, 30)
                    running.enter_context(server())
                    more(200)
