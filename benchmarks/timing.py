"""Timing a view in this process."""

import json
import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from itertools import repeat
from urllib.parse import urlencode

from django.core.handlers.wsgi import WSGIHandler
from django.core.signals import request_started
from django.db import connection
from django.http import HttpRequest, HttpResponse
from django.test import RequestFactory
from django.test.utils import CaptureQueriesContext
from django.urls import resolve

from benchmarks.servers import Form, Server

# Does one piece of work, and returns the seconds that the server spent on it.
Work = Callable[[], float]
TOOL_CALL = '{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "nothing"}}'
requests = RequestFactory(headers={"Host": "127.0.0.1"})


def serve(request: HttpRequest, *, to_the_end: bool = False) -> tuple[float, HttpResponse]:
    """The seconds until the answer is ready, or `to_the_end` of what the server does after it."""
    match = resolve(request.path)
    request.resolver_match = match
    start = time.perf_counter()
    request_started.send(WSGIHandler, environ=request.META)
    response = match.func(request, **match.kwargs)
    if hasattr(response, "render"):
        response.render()
    answered = time.perf_counter()
    response.close()  # Sends request_finished.
    seconds = (time.perf_counter() if to_the_end else answered) - start
    assert response.status_code == 200, (request.path, response.content[:300])
    return seconds, response


def calling(server: Server, tokens: Iterator[str], *, to_the_end: bool = False) -> Work:
    def work() -> float:
        headers = {"Authorization": f"Bearer {next(tokens)}"}
        request = requests.post(server.guarded_path, TOOL_CALL, "application/json", headers=headers)
        return serve(request, to_the_end=to_the_end)[0]

    return work


def verifying(server: Server) -> Work:
    """One token, again and again."""
    return calling(server, repeat(server.connect()[0]))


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


def statements(work: Work) -> list[str]:
    with CaptureQueriesContext(connection) as queries:
        work()
    return [query["sql"] for query in queries]


def commits(sql: list[str]) -> int:
    """Whatever is sent outside a transaction, and is no query, is a commit of its own."""
    count, is_open = 0, False
    for verb in (each.split()[0] for each in sql):
        count += verb == "COMMIT" or (verb not in ("SELECT", "BEGIN") and not is_open)
        is_open = verb == "BEGIN" or (is_open and verb not in ("COMMIT", "ROLLBACK"))
    return count
