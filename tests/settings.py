"""The demo's settings, with more scopes, more routes and a quick password hasher.

A server that a test starts reads further settings from TEST_SETTINGS, as JSON.
"""

import gc
import json
import os
import tempfile

os.environ["ENV_FILE"] = os.devnull
os.environ["SECRET_KEY"] = "for-tests-only-" * 4
os.environ.setdefault("DATABASE_URL", "sqlite://:memory:")
if os.environ["DATABASE_URL"].startswith("mysql"):
    import pymysql

    pymysql.install_as_MySQLdb()

from project.settings import *  # noqa: F403
from project.settings import DATABASES, MIDDLEWARE

gc.set_threshold(50_000)  # Imports and migrations make many objects, and little garbage.

MCP_OAUTH = {"ISSUER": "https://site.test", "HIDE_DOT_ADMIN": True}
ALLOWED_HOSTS = ["site.test", "other.test", "localhost", "127.0.0.1"]
ROOT_URLCONF = "tests.site.urls"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
# Its scan of the static files would be repeated for every test.
MIDDLEWARE = [name for name in MIDDLEWARE if "servestatic" not in name]
# No test may reach beyond loopback, whatever URL it makes up.
OAUTH2_PROVIDER = {"CIMD_METADATA_FETCHER": "tests.site.fetcher.Fetcher"}

# Named for this process, to keep runs apart. A file, so that servers can share it.
_name = f"test_mcp_oauth_{os.getpid()}"
if DATABASES["default"]["ENGINE"].endswith("sqlite3"):
    _name = os.path.join(tempfile.gettempdir(), f"{_name}.sqlite3")
    DATABASES["default"]["OPTIONS"]["init_command"] += ";PRAGMA synchronous=OFF"
DATABASES["default"]["TEST"] = {"NAME": _name}

_overrides = json.loads(os.environ.get("TEST_SETTINGS", "{}"))
DATABASES["default"].update(_overrides.pop("DATABASE", {}))
globals().update(_overrides)
