"""pretix, in the environment that `make test-hosts` gives it, with pretix_site/ added."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager

from tests.support.factories import PASSWORD
from tests.support.http import CALLBACK, Site
from tests.support.servers import ROOT, Process, clean_environment, free_port
from tests.support.tls import self_signed

PYTHON = ROOT / ".venv-pretix/bin/python"
LOCK = ROOT / "requirements/pretix.txt"
TOTP_KEY = "ab" * 20
APPLICATION = {"client_id": "box-office", "client_secret": "secret", "redirect_uris": CALLBACK}


def pip(command, *arguments):
    uv = [sys.executable, "-m", "uv", "pip", command, "--quiet", "--python", PYTHON]
    return subprocess.check_output([*uv, *arguments], text=True)


def versions():
    return {each["name"]: each["version"] for each in json.loads(pip("list", "--format=json"))}


def install_package(folder):
    """As an operator does, with no constraints. Returns the versions before and after."""
    pip("sync", LOCK)  # Undoes the last run's.
    before = versions()
    # From a copy, since building writes into the source tree.
    shutil.copytree(ROOT / "mcp_oauth", folder / "mcp_oauth")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    pip("install", folder)
    return before, versions()


class Pretix:
    """Over https, as in production: on plain http, pretix relaxes its Content-Security-Policy."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        self.certificate, self._key = self_signed(folder)
        self.site = Site(self.url)
        config = folder / "pretix.cfg"
        config.write_text(f"[pretix]\nurl={self.url}\ndatadir={folder}\necb_rates=off\n")
        inherited = {k: v for k, v in clean_environment().items() if "PRETIX_" not in k}
        self._env = inherited | {
            "PRETIX_CONFIG_FILE": str(config),
            "DJANGO_SETTINGS_MODULE": "settings_for_tests",
            "PYTHONPATH": str(ROOT / "tests/products/pretix_site"),
            "no_proxy": "127.0.0.1",
        }

    def run(self, module, *arguments, **environment):
        """The exit status and all output."""
        result = subprocess.run(
            [PYTHON, "-m", module, *arguments],
            cwd=self.folder,
            env=self._env | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert "Traceback" not in result.stdout, result.stdout
        return result.returncode, result.stdout

    def populate(self):
        given = {"password": PASSWORD, "totp_key": TOTP_KEY, "application": APPLICATION}
        status, output = self.run("populate", json.dumps(given))
        assert status == 0, output

    @contextmanager
    def serving(self):
        command = [PYTHON, "-m", "gunicorn", "pretix.wsgi", "--preload", "--threads", 4]
        command += ["-b", f"127.0.0.1:{self.port}", "--no-control-socket"]
        command += ["--certfile", self.certificate, "--keyfile", self._key]
        with Process(command, self.port, self._env, cwd=self.folder):
            yield self
