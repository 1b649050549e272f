"""A host that differs from the demo in every way that might matter to us."""

import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, INSTALLED_APPS, MIDDLEWARE, OAUTH2_PROVIDER

HAS_ADMIN = os.environ["HOST_ADMIN"] == "custom"
_left_out = ("project.notes", "django.contrib.admin")
INSTALLED_APPS = [*(name for name in INSTALLED_APPS if name not in _left_out), "tests.hosts.people"]
INSTALLED_APPS += ["django.contrib.admin"] * HAS_ADMIN
# The host's own tables are made directly. Ours come from our migration, on top of them.
MIGRATION_MODULES = dict.fromkeys(["admin", "auth", "contenttypes", "oauth2_provider", "people"])

AUTH_USER_MODEL = "people.Person"
MIDDLEWARE = [*MIDDLEWARE, "django.contrib.auth.middleware.LoginRequiredMiddleware"]
DATABASES["default"]["ATOMIC_REQUESTS"] = True
USE_TZ = False
TIME_ZONE = "Asia/Tokyo"
USE_THOUSAND_SEPARATOR = True
FORCE_SCRIPT_NAME = "/app"
ROOT_URLCONF = "tests.hosts.urls"
LOGIN_URL = "login"
MCP_OAUTH = {"ISSUER": "https://site.test/app", "REFRESH_GRACE_SECONDS": 10, "SLIDING_EXPIRY": True}

OAUTH2_PROVIDER_APPLICATION_MODEL = "people.Application"
OAUTH2_PROVIDER_GRANT_MODEL = "people.Grant"
OAUTH2_PROVIDER = {**OAUTH2_PROVIDER, "ALLOW_URI_WILDCARDS": True}
