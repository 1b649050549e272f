"""One uvicorn worker with a pool of ten connections: calls, and calls beside idle streams."""

import json
import os
import re
import resource
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlencode

from benchmarks import timing
from benchmarks.servers import OURS

_PATHS = {"protect": "/mcp/view", "protect_asgi": "/mcp/beside", "proxy": "/mcp"}


def calls() -> None:
    with _uvicorn("benchmarks.backend") as (backend, _), _site(backend) as (port, _):
        works = {name: _calling(port, path) for name, path in _PATHS.items()}
        ms = timing.interleaved({**works, "backend alone": _calling(backend, "/")}, 30)
    print("a call under ASGI, over HTTP")
    for name, each in ms.items():
        print(f"  {name:14} {each:7.2f} ms {each / ms['protect']:6.2f} x protect")


def streams(count: int = 1000) -> None:
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 8 * count), most))
    print(f"beside {count:,} idle streams; a second worker with none is the control")
    with _uvicorn("benchmarks.backend") as (backend, _), _site(backend) as (control, _):
        for name, path in _PATHS.items():
            with _site(backend) as (port, process_id), ExitStack() as stack:
                works = {
                    "call": _calling(port, path),
                    "(control)": _calling(control, path),
                    "refresh": _refreshing(port),
                    "(its control)": _refreshing(control),
                }
                timing.interleaved(works, 1)
                before, token = _memory(process_id), OURS.connect()[0]
                for _stream in range(count):
                    stack.callback(_open_stream(port, path, token).close)
                grown = (_memory(process_id) - before) / 1024
                times = "  ".join(
                    f"{k} {v:.1f} ms" for k, v in timing.interleaved(works, 10).items()
                )
                print(f"  {name:14} +{grown:.0f} MiB  {times}")


def _site(backend_port: int) -> AbstractContextManager[tuple[int, int]]:
    backend = f"http://127.0.0.1:{backend_port}/"
    return _uvicorn("benchmarks.asgi", BENCH_WORKER="1", BENCH_BACKEND=backend)


@contextmanager
def _uvicorn(module: str, **environment: str) -> Iterator[tuple[int, int]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "uvicorn", f"{module}:application", f"--port={port}"]
    command += ["--lifespan=off", "--log-level=warning", "--timeout-keep-alive=600"]
    with subprocess.Popen(command, env=os.environ | environment) as server:
        try:
            while server.poll() is None and not _is_listening(port):
                time.sleep(0.1)
            yield port, server.pid
        finally:
            server.kill()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _post(
    http: HTTPConnection, path: str, body: str, headers: dict[str, str]
) -> tuple[float, bytes]:
    start = time.perf_counter()
    http.request("POST", path, body.encode(), {"Host": "127.0.0.1", **headers})
    response = http.getresponse()
    content = response.read()
    assert response.status == 200, content
    return time.perf_counter() - start, content


def _calling(port: int, path: str) -> timing.Work:
    http, headers = (
        HTTPConnection("127.0.0.1", port),
        {"Authorization": f"Bearer {OURS.connect()[0]}"},
    )
    return lambda: _post(http, path, "{}", headers)[0]


def _refreshing(port: int) -> timing.Work:
    http, form = HTTPConnection("127.0.0.1", port), OURS.connect()[1]

    def work() -> float:
        seconds, content = _post(http, OURS.token_path, urlencode(form), {})
        form["refresh_token"] = json.loads(content)["refresh_token"]
        return seconds

    return work


def _open_stream(port: int, path: str, token: str) -> socket.socket:
    stream = socket.create_connection(("127.0.0.1", port), timeout=30)
    stream.sendall(
        f"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer {token}\r\n\r\n".encode()
    )
    assert stream.recv(12) == b"HTTP/1.1 200"
    return stream


def _memory(process_id: int) -> int:
    """Resident, in KiB."""
    return int(re.findall(r"VmRSS:\s+(\d+)", Path(f"/proc/{process_id}/status").read_text())[0])
