"""How project/ reads .env files and MCP_OAUTH_* variables."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from django.core.exceptions import ImproperlyConfigured

from project.environment import load_env_file, mcp_oauth_settings

LINES = """# A comment
export MCP_OAUTH_ISSUER = "https://site.test"
MCP_OAUTH_CODE_SECONDS=90 # and another
MCP_OAUTH_SLIDING_EXPIRY=False
MCP_OAUTH_UPSTREAM_IDLE_SECONDS=never
MCP_OAUTH_DEFAULT_SCOPES=read, write
MCP_OAUTH_SCOPES={"read": "Café"}
MCP_OAUTH_PROFILE=
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    def load(content):
        monkeypatch.setattr(os, "environ", {})
        (tmp_path / ".env").write_bytes(content)
        load_env_file(tmp_path / ".env")
        return mcp_oauth_settings()

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_as_editors_save_it(load, encoding, newline):
    assert load(LINES.replace("\n", newline).encode(encoding)) == {
        "ISSUER": "https://site.test",
        "CODE_SECONDS": 90,
        "SLIDING_EXPIRY": False,
        "UPSTREAM_IDLE_SECONDS": None,
        "DEFAULT_SCOPES": ["read", "write"],
        "SCOPES": {"read": "Café"},
    }


@pytest.mark.parametrize(
    ("content", "expected"), [(LINES.encode("cp1252"), "not UTF-8"), (b"A=1\nB: 2\n", "line 2")]
)
def test_what_cannot_be_read_stops_the_site(load, content, expected):
    with pytest.raises(ImproperlyConfigured, match=expected):
        load(content)


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere the environment takes any text.")
def test_text_that_the_locale_cannot_hold_is_named(tmp_path):
    (tmp_path / ".env").write_bytes(LINES.encode())
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "ENV_FILE": str(tmp_path / ".env")}

    site = subprocess.run(
        [sys.executable, "-c", "import project.settings"],
        cwd=Path(__file__).parents[2],
        env=ascii_only,
        capture_output=True,
        check=False,
    )

    assert b"MCP_OAUTH_SCOPES. Set PYTHONUTF8=1." in site.stderr
