"""A host with django-tenants. LAYOUT says which apps each customer's schema has."""

import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, INSTALLED_APPS, MIDDLEWARE

LAYOUT = os.environ["LAYOUT"]
_users = ["django.contrib.contenttypes", "django.contrib.auth", "django.contrib.sessions"]
_everything = ["project.notes", *_users, "django.contrib.admin", "mcp_oauth"]

INSTALLED_APPS = SHARED_APPS = ["django_tenants", "tests.hosts.tenants", *INSTALLED_APPS]
if LAYOUT == "tenants only":
    SHARED_APPS = [each for each in INSTALLED_APPS if each != "mcp_oauth"]
TENANT_APPS = {
    "shared": ["project.notes"],
    "users apart": ["project.notes", *_users],
    "all apart": _everything,
    "tenants only": _everything,
}[LAYOUT]
TENANT_MODEL, TENANT_DOMAIN_MODEL = "tenants.Customer", "tenants.Domain"
# Migrations take seconds for each schema, so only the test of the repair runs them.
MIGRATION_MODULES = {each.rpartition(".")[2]: None for each in INSTALLED_APPS}
DATABASES["default"]["ENGINE"] = "django_tenants.postgresql_backend"
DATABASES["default"].setdefault("OPTIONS", {})["options"] = "-c synchronous_commit=off"
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware", *MIDDLEWARE]
ALLOWED_HOSTS = [".site.test", ".localhost", "127.0.0.1"]
ROOT_URLCONF = "tests.hosts.tenants.urls"
