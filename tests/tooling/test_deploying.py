"""A deployment as docs/deployment.md describes it, under a stream of calls and refreshes."""

import re
import shlex
import shutil
import ssl
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from tests.ecosystem.test_deployment import PAGE, manage
from tests.support.demo import Demo
from tests.support.servers import Process, clean_environment, free_port, wait_for
from tests.support.tls import self_signed
from tests.tooling.test_install import code_blocks

pytestmark = pytest.mark.tooling
WHOAMI = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "whoami"}}
WORKERS, CLIENTS, MOST_ROUNDS = 2, 2, 2000


class Machine:
    """nginx and the demo's releases, run by the page's own commands."""

    def __init__(self, folder, stack):
        self._folder, self._stack = folder, stack
        self._public, self.old_port, self.new_port = free_port(), free_port(), free_port()
        self._nginx = [shutil.which("nginx") or "/usr/sbin/nginx", "-e", "stderr"]
        self._nginx += ["-c", f"{folder}/nginx.conf"]
        url, (cert, _key) = f"https://127.0.0.1:{self._public}", self_signed(folder)
        self.site = Demo(url, "secret", ssl.create_default_context(cafile=cert))
        self._env = clean_environment(
            DATA_DIR=str(folder), MCP_OAUTH_ISSUER=url, BEHIND_PROXY="true"
        )
        manage(self._env, "migrate")
        admin = ["createsuperuser", "--noinput", "--username=admin", "--email="]
        manage(self._env | {"DJANGO_SUPERUSER_PASSWORD": "secret"}, *admin)

    def _block(self, holding, port):
        here = {
            "8000": port,
            "8001": self.new_port,
            "--workers 4": f"--workers {WORKERS}",
            "mysite": "project",
            "mcp.example.com": "127.0.0.1",
            "listen 443": f"listen 127.0.0.1:{self._public}",
            "/etc/ssl/site": self._folder,
            "/etc/nginx/conf.d": self._folder,
            "/run/nginx.pid": self._folder / "pid",
            "nginx -s": shlex.join([*self._nginx, "-s"]),
        }
        [block] = [each for each in code_blocks(PAGE, here) if holding in each]
        return block

    def start_nginx(self):
        folder = self._folder
        (folder / "site.conf").write_text(self._block("proxy_pass", self.old_port))
        [timeout] = re.findall(r"`(worker_shutdown_timeout .*?;)`", PAGE.read_text())
        temporary = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        paths = "".join(f"{name}_temp_path {folder}/{name};" for name in temporary)
        (folder / "nginx.conf").write_text(
            f"{timeout} daemon off; pid {folder}/pid; events {{}} "
            f"http {{ access_log off; {paths} include {folder}/site.conf; }}"
        )
        self._stack.enter_context(Process(self._nginx, self._public))

    def start_release(self, port):
        command = [sys.executable, "-m", *shlex.split(self._block("asgi:application", port))]
        return self._stack.enter_context(Process(command, port, self._env))

    def move_nginx_over(self):
        script = self._block("old_workers", self.old_port)
        assert not re.search(r" /(etc|run)/|^nginx", script, re.M)  # Never the machine's own nginx.
        subprocess.run(["sh", "-c", script], env={"PATH": "/usr/bin:/bin"}, check=True, timeout=120)


def stop(release):
    release.popen.terminate()
    release.popen.wait(60)


@contextmanager
def traffic(site):
    """Clients refresh and call from before the block until after it. Yields the statuses."""
    statuses, done = [], threading.Event()

    def work(app, tokens):
        for _ in range(MOST_ROUNDS):
            refreshed = app.refresh(tokens)
            if refreshed.status_code == 200:
                tokens = refreshed.json()
            called = site.call(tokens, "/mcp", json=WHOAMI)
            statuses.extend([refreshed.status_code, called.status_code])
            if done.wait(0.05):
                return
        pytest.fail("The traffic ended before the deployment did.")

    def flow():
        enough = len(statuses) + 10 * CLIENTS
        wait_for(lambda: len(statuses) >= enough or any(each.done() for each in clients), 60)

    apps = [site.app() for _ in range(CLIENTS)]
    connections = [site.connect(app) for app in apps]
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(work, *pair) for pair in zip(apps, connections, strict=True)]
        try:
            flow()
            yield statuses
            flow()
        finally:
            done.set()
    for client in clients:
        client.result()


def test_moving_nginx_over_drops_no_request_and_a_restart_does(tmp_path):
    with ExitStack() as stack:
        machine = Machine(tmp_path, stack)
        old = machine.start_release(machine.old_port)
        machine.start_nginx()

        with traffic(machine.site) as statuses:
            new = machine.start_release(machine.new_port)
            machine.move_nginx_over()
            stop(old)
        assert set(statuses) == {200}

        with traffic(machine.site) as statuses:
            stop(new)
            machine.start_release(machine.new_port)
        assert 502 in statuses
        assert statuses[-1] == 200
