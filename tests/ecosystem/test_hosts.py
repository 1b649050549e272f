"""A user model and installed apps cannot change within a process, so each host has its own."""

import os
import subprocess
import sys

import pytest
from django.db import connection

from tests.support.servers import ROOT

LAYOUTS = {
    "shared": ["cases", "histories"],
    "users apart": ["cases"],
    "all apart": ["cases", "histories", "servers"],
    "tenants only": ["cases"],
}


def run_cases(package, *modules, **variables):
    env = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")} | variables
    command = ["pytest", "-q", "-p", "no:cacheprovider", "--ds", f"{package}.settings"]
    files = [f"{package.replace('.', '/')}/{each}.py" for each in modules or ["cases"]]
    run = subprocess.run(
        [sys.executable, "-m", *command, *files],
        cwd=ROOT,
        env=env,
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.mark.parametrize("admin", ["custom", "none"])
def test_an_awkward_host_project(admin):
    run_cases("tests.hosts", HOST_ADMIN=admin)


def test_second_factors_and_impersonation():
    run_cases("tests.hosts.sessions")


@pytest.mark.hosts
@pytest.mark.skipif(connection.vendor != "postgresql", reason="django-tenants needs PostgreSQL")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_django_tenants(layout):
    """With SURVIVAL=long, the histories take their long form."""
    run_cases("tests.hosts.tenants", *LAYOUTS[layout], LAYOUT=layout)
