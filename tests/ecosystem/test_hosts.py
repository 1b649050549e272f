"""A user model cannot change within a process, so the awkward host runs in one of its own."""

import os
import subprocess
import sys

import pytest

from tests.support.servers import ROOT


@pytest.mark.parametrize("admin", ["custom", "none"])
def test_an_awkward_host_project(admin):
    env = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")} | {
        "HOST_ADMIN": admin
    }
    command = ["pytest", "-q", "-p", "no:cacheprovider", "--ds", "tests.hosts.settings"]
    run = subprocess.run(
        [sys.executable, "-m", *command, "tests/hosts/cases.py"],
        cwd=ROOT,
        env=env,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
