"""Whole requests: gunicorn with two workers, driven by wrk on loopback."""

import os
import re
import socket
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from urllib.parse import urlencode

from benchmarks.servers import ALL, OURS, Server

_SCRIPT = str(Path(__file__).with_name("token.lua"))
_CONNECTIONS = 4


def compare() -> None:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "gunicorn", "-w2", "--preload", "--log-level=warning"]
        command += ["--no-control-socket", f"-bfd://{listener.fileno()}", "project.wsgi"]
        env = os.environ | {"BENCH_WORKER": "1"}
        with subprocess.Popen(command, env=env, pass_fds=[listener.fileno()]) as gunicorn:
            try:
                _wrk(f"{url}/unguarded")
                print(f"no guard at all: {_wrk(f'{url}/unguarded'):.0f} requests/s")
                _report("guarded request", partial(_verify, url), ALL)
                _report("refresh, public client", partial(_refresh, url), ALL)
                _report("token request, confidential", partial(_confidential, url), ALL[:2])
            finally:
                gunicorn.terminate()


def _report(title: str, measure: Callable[[Server], float], servers: tuple[Server, ...]) -> None:
    rounds = [{server.name: measure(server) for server in servers} for _round in range(3)]
    rates = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    print(f"{title}, over HTTP")
    for name, rate in rates.items():
        print(f"  {name:12} {rate:9.1f} requests/s  ours is {rates[OURS.name] / rate:5.1f} x")


def _verify(url: str, server: Server) -> float:
    return _wrk("-H", f"Authorization: Bearer {server.connect()[0]}", url + server.guarded_path)


def _refresh(url: str, server: Server) -> float:
    forms = [urlencode(server.connect()[1]) for _connection in range(_CONNECTIONS)]
    return _wrk("-s", _SCRIPT, url + server.token_path, "--", *forms)


def _confidential(url: str, server: Server) -> float:
    assert server.confidential_form
    forms = [urlencode(server.confidential_form())] * _CONNECTIONS
    return _wrk("-s", _SCRIPT, url + server.token_path, "--", *forms)


def _wrk(*arguments: str) -> float:
    options = [f"-t{_CONNECTIONS}", f"-c{_CONNECTIONS}", "-d5s", "--timeout=10s"]
    output = subprocess.check_output(
        ["wrk", *options, "-H", "Host: 127.0.0.1", *arguments], text=True
    )
    assert "Non-2xx" not in output and "Socket errors" not in output, output
    time.sleep(1)  # For the requests that wrk left behind.
    return float(re.findall(r"Requests/sec: +([\d.]+)", output)[0])
