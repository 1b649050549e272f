"""Timing a view in this process."""

import json
import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import urlencode

from django.db import connection
from django.http import HttpRequest, HttpResponse
from django.test import RequestFactory
from django.test.utils import CaptureQueriesContext
from django.urls import resolve

from benchmarks.servers import Form, Server
from mcp_oauth.models import Token
from mcp_oauth.storage.encryption import digest

# Does one piece of work, and returns the seconds that the server spent on it.
Work = Callable[[], float]
requests = RequestFactory(headers={"Host": "127.0.0.1"})


def serve(request: HttpRequest) -> tuple[float, HttpResponse]:
    match = resolve(request.path)
    request.resolver_match = match
    start = time.perf_counter()
    response = match.func(request, **match.kwargs)
    if hasattr(response, "render"):
        response.render()
    seconds = time.perf_counter() - start
    assert response.status_code == 200, (request.path, response.content[:300])
    return seconds, response


def verifying(server: Server) -> Work:
    headers = {"Authorization": f"Bearer {server.connect()[0]}"}
    return lambda: serve(requests.get(server.guarded_path, headers=headers))[0]


def bare_query(server: Server, columns: str = "t.*", tables: str = "") -> Work:
    """The floor: one row by its digest, in SQL, with nothing done about it."""
    sql = f"SELECT {columns} FROM mcp_oauth_token t {tables} WHERE t.token_checksum = %s"
    token = server.connect()[0]

    def work() -> float:
        start = time.perf_counter()
        with connection.cursor() as cursor:
            cursor.execute(sql, [digest(token)])
            assert cursor.fetchall()
        return time.perf_counter() - start

    return work


def verifying_after_a_pause(server: Server) -> Work:
    """A call that comes over a minute after the last also writes the three last_used_at."""
    verify = verifying(server)
    token = Token.objects.filter(kind="access").latest("pk")
    rows: list[Any] = [token, token.family, token.application]

    def work() -> float:
        for row in rows:
            row.last_used_at = None
            row.save(update_fields=["last_used_at"])
        return verify()

    return work


def posting(server: Server, form: Form) -> Work:
    def work() -> float:
        kind = "application/x-www-form-urlencoded"
        seconds, response = serve(requests.post(server.token_path, urlencode(form), kind))
        if "refresh_token" in form:
            form["refresh_token"] = json.loads(response.content)["refresh_token"]
        return seconds

    return work


def refreshing(server: Server) -> Work:
    return posting(server, server.connect()[1])


def interleaved(works: Mapping[str, Work], rounds: int, run: int = 10) -> dict[str, float]:
    """Median milliseconds. Each takes `run` turns in every round, so that noise falls on all."""
    samples: dict[str, list[float]] = {name: [] for name in works}
    for _round in range(rounds + 1):
        for name, work in works.items():
            samples[name] += [work() for _turn in range(run)]
    return {name: 1000 * statistics.median(times[run:]) for name, times in samples.items()}


def statements(work: Work) -> int:
    with CaptureQueriesContext(connection) as queries:
        work()
    return len(queries)
