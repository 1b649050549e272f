"""Whole requests: gunicorn with two workers, driven on loopback."""

import os
import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from http.client import HTTPConnection
from itertools import repeat
from pathlib import Path
from urllib.parse import urlencode

from benchmarks import crowds, timing
from benchmarks.servers import ALL, OURS, Server

_FORMS, _CALLS = (str(Path(__file__).with_name(name)) for name in ("token.lua", "call.lua"))
_CONNECTIONS = 4
_CROWD = 10_000  # More than a turn can use up. Past the last token, the answers would be 401.


@dataclass(frozen=True)
class Target:
    name: str
    server: Server
    port: int

    def url(self, path: str) -> str:
        return f"http://127.0.0.1:{self.port}{path}"


def compare() -> None:
    with _gunicorn() as port, _gunicorn(BENCH_CALL_LOG="1") as logging_port:
        three = [Target(server.name, server, port) for server in ALL]
        four = [*three, Target("with CALL_LOG", OURS, logging_port)]
        bare = _wrk("-s", _CALLS, three[0].url("/unguarded"), "--", timing.TOOL_CALL, "none")
        print(f"no guard at all: {bare:.0f} requests/s")
        with crowds.gathered(_CROWD) as crowd:
            _waits("a repeated call", four, {s: repeat(crowd.stems[s]) for s in ALL})
            _waits("a first call", four, {s: crowd.tokens(s) for s in ALL})
            _rates("repeated calls", partial(_repeated_calls, crowd), four)
            _rates("first calls", partial(_first_calls, crowd), four)
        with _gunicorn(BENCH_OPAQUE="1") as opaque_port:
            opaque = Target("opaque tokens", OURS, opaque_port)
            _rates("refresh, public client", _refresh, [*three, opaque])
        # Last, since the requests that wrk leaves behind keep DOT's hasher busy for seconds.
        _rates("token request, confidential", _confidential, three[:2], rounds=1)


@contextmanager
def _gunicorn(**environment: str) -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        command = [sys.executable, "-m", "gunicorn", "-w2", "--preload", "--log-level=warning"]
        command += ["--no-control-socket", f"-bfd://{listener.fileno()}", "project.wsgi"]
        env = os.environ | {"BENCH_WORKER": "1"} | environment
        with subprocess.Popen(command, env=env, pass_fds=[listener.fileno()]) as gunicorn:
            try:
                port: int = listener.getsockname()[1]
                _call(Target("", OURS, port), repeat(OURS.connect()[0]))  # Waits for a worker.
                yield port
            finally:
                gunicorn.terminate()


def _waits(title: str, targets: Sequence[Target], tokens: dict[Server, Iterator[str]]) -> None:
    works = {each.name: partial(_call, each, tokens[each.server]) for each in targets}
    medians = timing.interleaved(works, 30, 5)
    print(f"{title}, over HTTP, until the client has its answer")
    for name, ms in medians.items():
        print(f"  {name:14} {ms:9.3f} ms {ms / medians[OURS.name]:6.2f} x ours")


def _call(target: Target, tokens: Iterator[str]) -> float:
    headers = {"Host": "127.0.0.1", "Content-Type": "application/json"}
    headers["Authorization"] = f"Bearer {next(tokens)}"
    with closing(HTTPConnection("127.0.0.1", target.port, timeout=60)) as http:
        start = time.perf_counter()
        http.request("POST", target.server.guarded_path, timing.TOOL_CALL.encode(), headers)
        response = http.getresponse()
        content = response.read()
        seconds = time.perf_counter() - start
    assert response.status == 200, content
    time.sleep(0.005)  # Or what follows one server's answer would slow the next server's call.
    return seconds


def _rates(
    title: str, measure: Callable[[Target], float], targets: Sequence[Target], rounds: int = 9
) -> None:
    turns = [{each.name: measure(each) for each in targets} for _round in range(rounds)]
    print(f"{title}, over HTTP")
    for name in turns[0]:
        rate = statistics.median(each[name] for each in turns)
        ratios = sorted(each[OURS.name] / each[name] for each in turns)
        ratio = f"{statistics.median(ratios):5.2f} x ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        print(f"  {name:14} {rate:9.1f} requests/s  ours is {ratio}")


def _repeated_calls(crowd: crowds.Crowd, target: Target) -> float:
    url = target.url(target.server.guarded_path)
    return _wrk("-s", _CALLS, url, "--", timing.TOOL_CALL, crowd.stems[target.server])


def _first_calls(crowd: crowds.Crowd, target: Target) -> float:
    crowd.rest()
    url, stem = target.url(target.server.guarded_path), crowd.stems[target.server]
    return _wrk("-s", _CALLS, url, "--", timing.TOOL_CALL, stem, str(_CONNECTIONS))


def _refresh(target: Target) -> float:
    forms = [urlencode(target.server.connect()[1]) for _connection in range(_CONNECTIONS)]
    return _wrk("-s", _FORMS, target.url(target.server.token_path), "--", *forms)


def _confidential(target: Target) -> float:
    assert target.server.confidential_form
    forms = [urlencode(target.server.confidential_form())] * _CONNECTIONS
    return _wrk("-s", _FORMS, target.url(target.server.token_path), "--", *forms, seconds=5)


def _wrk(*arguments: str, seconds: int = 1) -> float:
    options = [f"-t{_CONNECTIONS}", f"-c{_CONNECTIONS}", f"-d{seconds}s", "--timeout=10s"]
    output = subprocess.check_output(
        ["wrk", *options, "-H", "Host: 127.0.0.1", *arguments], text=True
    )
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    time.sleep(0.2)  # For the requests that wrk left behind.
    return float(re.findall(r"Requests/sec: +([\d.]+)", output)[0])
