"""A host with django-tenants. LAYOUT says which apps each customer's schema has."""

import os

from tests.settings import *  # noqa: F403
from tests.settings import DATABASES, INSTALLED_APPS, MIDDLEWARE

LAYOUT = os.environ["LAYOUT"]
_users = ["django.contrib.contenttypes", "django.contrib.auth", "django.contrib.sessions"]

INSTALLED_APPS = SHARED_APPS = ["django_tenants", "tests.hosts.tenants", *INSTALLED_APPS]
TENANT_APPS = {
    "shared": ["project.notes"],
    "users apart": ["project.notes", *_users],
    "all apart": ["project.notes", *_users, "django.contrib.admin", "mcp_oauth"],
}[LAYOUT]
TENANT_MODEL, TENANT_DOMAIN_MODEL = "tenants.Customer", "tenants.Domain"
MIGRATION_MODULES = {"tenants": None}
DATABASES["default"]["ENGINE"] = "django_tenants.postgresql_backend"
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware", *MIDDLEWARE]
ALLOWED_HOSTS = [".site.test", ".localhost", "127.0.0.1"]
