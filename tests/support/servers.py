"""Real servers on loopback, in processes of their own."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

from django.db import connection

from tests.support.http import SCOPES, Site

ROOT = Path(__file__).resolve().parents[2]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def clean_environment(**extra):
    """This process's environment without the test settings."""
    ours = ("DATABASE_", "DJANGO_", "MCP_OAUTH_", "SECRET_KEY", "PYTEST_", "MAKE")
    return {k: v for k, v in os.environ.items() if not k.startswith(ours)} | extra


class Process:
    """A command that listens on `port`. It and its children end with the block."""

    def __init__(self, command, port, env=None, cwd=ROOT, ready=None, user=None):
        self.user = user
        self.command, self.port, self.env, self.cwd, self.ready = command, port, env, cwd, ready

    def __enter__(self):
        self._log = tempfile.NamedTemporaryFile()
        self.popen = subprocess.Popen(
            [str(word) for word in self.command],
            cwd=self.cwd,
            env=self.env,
            stdin=subprocess.DEVNULL,
            stdout=self._log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            user=self.user,
        )
        try:
            wait_for(self._is_ready, seconds=90)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        with suppress(ProcessLookupError):
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()
        print(self.output)  # pytest shows it if the test fails.
        self._log.close()

    @property
    def output(self):
        return Path(self._log.name).read_text(errors="replace")

    def _is_ready(self):
        assert self.popen.poll() is None, self.output
        with socket.socket() as probe:
            is_listening = probe.connect_ex(("127.0.0.1", self.port)) == 0
        return is_listening and (self.ready is None or self.ready(self.output))


def site_environment(url, mcp_oauth=(), settings=()):
    """For a process that shares the test database. The test needs `transactional_db`."""
    config = {"ISSUER": url, "SCOPES": SCOPES, "HIDE_DOT_ADMIN": True, **dict(mcp_oauth)}
    overrides = {"MCP_OAUTH": config, **dict(settings)}
    overrides["DATABASE"] = {"NAME": connection.settings_dict["NAME"]} | overrides.get(
        "DATABASE", {}
    )
    if url.startswith("http:"):
        insecure = ("SECURE_SSL_REDIRECT", "SESSION_COOKIE_SECURE", "CSRF_COOKIE_SECURE")
        overrides = dict.fromkeys(insecure, False) | overrides
    return os.environ | {
        "DJANGO_SETTINGS_MODULE": "tests.settings",
        "TEST_SETTINGS": json.dumps(overrides),
    }


@contextmanager
def live_site(mcp_oauth=(), settings=(), workers=0, port=None, asgi="project.asgi:application"):
    """The test site under uvicorn, or with `workers`, under that many gunicorn processes."""
    port = port or free_port()
    url = f"http://127.0.0.1:{port}"
    command = ["uvicorn", asgi, "--port", port, "--no-access-log", "--no-proxy-headers"]
    if workers:
        command = ["gunicorn", "project.wsgi", "--preload", "-w", workers, "-b", url[7:]]
        command += ["-c", "python:tests.support.gunicorn_config"]
    env = site_environment(url, mcp_oauth, settings)

    def ready(output):
        return output.count("Booting worker") >= workers

    with Process([sys.executable, "-m", *command], port, env, ready=ready) as process:
        site = Site(url)
        site.process = process
        yield site


def wait_for(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def at_once(*calls):
    """Run the calls in threads that start together, and return their results."""
    barrier = threading.Barrier(len(calls))

    def run(call):
        barrier.wait()
        return call()

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))
