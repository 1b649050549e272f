"""What `make demo` runs: migrate, make an admin, say how to connect, and serve on loopback."""

import argparse
import os
import secrets
import socket

import django
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command
from django.utils.module_loading import import_string

from mcp_oauth.conf import get_config
from project import environment
from project.serve import APP, serve

_BANNER = """
  MCP URL    {mcp}
  Admin      {site}/admin/
  User       admin
  Password   {password}

  Connect a client, then sign in as that user:
    Claude Code       claude mcp add --transport http demo {mcp}
    Any stdio client  npx mcp-remote {mcp}
    Others            add {mcp} as a remote (HTTP) MCP server
"""


def main(app: str = APP, seed: str = "") -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=8000)
    port = parser.parse_args().port
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError) as error:
        parser.exit(1, f"Port {port} cannot be used ({error}). Try: make demo PORT=8001\n")
    os.environ.setdefault("MCP_OAUTH_ISSUER", f"http://127.0.0.1:{port}")
    environment.load_env_file(environment.env_file())
    os.environ.setdefault("MCP_OAUTH_REFRESH_REUSE", "same-address")
    os.environ.setdefault("DJANGO_SETTINGS_MODULE", "project.settings")
    os.environ.setdefault("LOG_LEVEL", "INFO")
    django.setup()
    environment.private_file(settings.DEMO_PORT_FILE).write_text(str(port))
    call_command("check", verbosity=0)
    call_command("migrate", verbosity=0)
    config = get_config()
    banner = _BANNER.format(mcp=config.resources[0].url, site=config.issuer, password=_admin())
    if seed:
        import_string(seed)()
    print(banner, flush=True)
    serve("127.0.0.1", port, app=app)


def _admin() -> str:
    users = get_user_model().objects
    if users.filter(username="admin").exists():
        # A new password would end that user's connections.
        return "as printed at first (to reset: .venv/bin/python manage.py changepassword admin)"
    password = secrets.token_urlsafe(12)
    users.create_superuser("admin", password=password)
    return password


if __name__ == "__main__":
    main()
