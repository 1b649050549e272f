"""The package as a user gets it, in a new project, with the README's lines."""

import re
import subprocess
import sys
import zipfile

import pytest

from tests.support.demo import Demo
from tests.support.http import ok
from tests.support.servers import ROOT, Process, clean_environment, free_port

pytestmark = pytest.mark.tooling


def run(*command, cwd, **environment):
    subprocess.run(
        list(map(str, command)), cwd=cwd, env=clean_environment(**environment), check=True
    )


def built_wheel(folder):
    # From a copy, since building writes into the source tree.
    run("git", "checkout-index", "--all", f"--prefix={folder}/source/", cwd=ROOT)
    run(sys.executable, "-m", "build", "--installer=uv", "-o", "dist", "source", cwd=folder)
    (wheel,) = folder.glob("dist/*.whl")
    shipped = set(zipfile.ZipFile(wheel).namelist())
    tracked = subprocess.check_output(["git", "ls-files", "mcp_oauth"], cwd=ROOT, text=True).split()
    assert {name for name in shipped if ".dist-info/" not in name} == set(tracked)
    assert "mcp_oauth/py.typed" in shipped
    assert any(name.endswith("/LICENSE") for name in shipped)
    return wheel


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_new_project(tmp_path, source):
    package = built_wheel(tmp_path) if source == "wheel" else f"git+{ROOT.as_uri()}"
    python, port = tmp_path / "venv/bin/python", free_port()
    run(sys.executable, "-m", "uv", "venv", "-q", "--python", sys.executable, "venv", cwd=tmp_path)
    run(
        sys.executable,
        "-m",
        "uv",
        "pip",
        "install",
        "-q",
        "--python",
        python,
        package,
        cwd=tmp_path,
    )
    run(python, "-m", "django", "startproject", "mysite", cwd=tmp_path)

    project = tmp_path / "mysite"
    blocks = re.findall(r"```python\n# (\w+\.py)\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    assert [name for name, _ in blocks] == ["settings.py", "urls.py"]
    for name, lines in blocks:
        with (project / "mysite" / name).open("a") as file:
            file.write(lines.replace(":8000", f":{port}"))
    manage = [python, "manage.py"]
    run(*manage, "check", "--fail-level=WARNING", cwd=project)
    run(*manage, "migrate", "-v0", cwd=project)
    admin = ["createsuperuser", "--noinput", "--username=admin", "--email="]
    run(*manage, *admin, cwd=project, DJANGO_SUPERUSER_PASSWORD="secret")

    with Process([*manage, "runserver", "--noreload", port], port, clean_environment(), project):
        site = Demo(f"http://127.0.0.1:{port}", "secret")
        assert ok(site.call(site.connect(), "/mcp")) == {"user": "admin"}
        for path in ("/admin/mcp_oauth/overview/", "/static/mcp_oauth/admin.css"):
            assert site.admin.get(path).status_code == 200
        run(*manage, "mcp_doctor", cwd=project)
