"""Versions of the app, each in processes of its own, on one database and behind one address."""

import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import httpx2
import pytest

from tests.support.http import ISSUER, Site, ok
from tests.support.servers import ROOT, Process, clean_environment, free_port

HOST = Path(__file__).parent / "host"
PASSWORD = "a password for tests"


def check_out(commit, directory):
    command = ["git", "-C", ROOT, "archive", commit, "mcp_oauth"]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        pytest.fail(
            f"The release {commit} is not in this checkout's git history. In a shallow clone, run "
            f"`git fetch --unshallow`. Git said: {archive.stderr.decode()}",
            pytrace=False,
        )
    directory.mkdir()
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    return directory


class Version:
    """The `mcp_oauth` in `tree`: its commands, and once started, its server."""

    def __init__(self, tree, database_url, mcp_oauth, stack):
        self.tree, self._stack = tree.resolve(), stack
        self._env = clean_environment(
            PYTHONPATH=os.pathsep.join([str(tree), str(HOST)]),
            DJANGO_SETTINGS_MODULE="host_settings",
            DJANGO_SUPERUSER_PASSWORD=PASSWORD,
            DATABASE_URL=database_url,
            HOST_MCP_OAUTH=json.dumps(mcp_oauth),
        )
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-m", "host_commands"]
        self._commands = stack.enter_context(
            subprocess.Popen(command, cwd=tree, env=self._env, **pipes)
        )
        stack.callback(self._commands.kill)

    def manage(self, *words):
        output = self.run("manage", *words)
        return json.loads(output) if "--json" in words else output

    def run(self, function, *args, **kwargs):
        """Call one of the functions in host_code.py."""
        print(json.dumps([function, args, kwargs]), file=self._commands.stdin, flush=True)
        answer = self._commands.stdout.readline()
        assert answer, "Django did not start. The captured stderr says why."
        result, failure = json.loads(answer)
        assert not failure, failure
        return result

    def start(self):
        """One worker, so that the process that served before a migration serves after it."""
        self.port = free_port()
        command = [sys.executable, "-m", "gunicorn", "django.core.wsgi:get_wsgi_application()"]
        command += ["--preload", "-b", f"127.0.0.1:{self.port}"]
        command += ["-c", ROOT / "tests/support/gunicorn_config.py"]
        self.workers = self._stack.enter_context(Process(command, self.port, self._env, self.tree))


class Front(Site):
    """The site at ISSUER. Like a load balancer, it passes each request to the version chosen."""

    def __init__(self):
        self.url, self._options = ISSUER, {"transport": httpx2.MockTransport(self._forward)}
        self._transport = httpx2.HTTPTransport(verify=False)
        self.http = self.session()

    def switch_to(self, version):
        self.version, self.manage, self.run = version, version.manage, version.run
        files = ok(self.http.get("/sources"))["files"]
        assert files
        assert all(Path(each).is_relative_to(version.tree / "mcp_oauth") for each in files), files

    def signed_in(self, username):
        browser = self.browser()
        page = browser.get("/accounts/login/?next=/oauth/connections")
        assert browser.log_in(page, username, PASSWORD).status_code == 200
        return browser

    def _forward(self, request):
        assert request.url.host == urlsplit(ISSUER).hostname
        inward = httpx2.Request(
            request.method,
            request.url.copy_with(scheme="http", host="127.0.0.1", port=self.version.port),
            headers={**request.headers, "X-Forwarded-Proto": "https"},
            content=request.content,
            extensions=request.extensions,
        )
        return self._transport.handle_request(inward)
