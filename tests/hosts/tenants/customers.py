"""Two customers who have as much in common as they can, down to their primary keys."""

from contextlib import contextmanager
from io import StringIO
from unittest.mock import patch

import pytest
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.management import call_command, execute_from_command_line
from django.db import connection, transaction
from django_tenants.utils import schema_context

from tests.hosts.tenants import models
from tests.support.factories import UserFactory
from tests.support.http import Site

NAMES = ("red", "blue")
IS_SHARED = settings.LAYOUT == "shared"


def under(*layouts):
    return pytest.mark.skipif(settings.LAYOUT not in layouts, reason=f"for the layouts {layouts}")


def add_customer(name):
    connection.set_schema_to_public()
    customer = models.Customer(schema_name=name)
    customer.auto_create_schema = False
    customer.save()
    label = "" if name == "public" else f"{name}."
    for domain in ("site.test", "localhost"):
        models.Domain.objects.create(tenant=customer, domain=label + domain)
    if name != "public":
        with connection.cursor() as cursor:
            cursor.execute(f"CREATE SCHEMA {name}")
        call_command("migrate_schemas", schema_name=name, run_syncdb=True, verbosity=0)
    connection.set_schema_to_public()
    return customer


def empty_every_schema():
    """Each schema's next user, client and token then has the key 1."""
    connection.set_schema_to_public()
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute(
            "SELECT oid::regclass::text, relkind FROM pg_class WHERE relkind IN ('r', 'S') "
            "AND relname ~ '^(mcp_oauth_|auth_user|notes_|django_session|django_admin)'"
        )
        statements = {"r": "DELETE FROM {}", "S": "SELECT setval('{}', 1, false)"}
        cursor.execute(";".join(statements[kind].format(name) for name, kind in cursor.fetchall()))


def manage(line):
    """As typed in a shell: django-tenants takes another path for `call_command`."""
    with patch("sys.stdout", StringIO()) as out, schema_context("public"):
        try:
            execute_from_command_line(["manage.py", *line.split()])
        except SystemExit:
            pytest.fail(out.getvalue())
    return out.getvalue()


def by_key(*, issuer, claims):
    return get_user_model().objects.filter(pk=claims["sub"]).first()


class Customer:
    """With shared tables, both have the same user."""

    def __init__(self, name, port=None):
        self.name = name
        self.url = f"http://{name}.localhost:{port}" if port else f"https://{name}.site.test"
        self.resource = f"{self.url}/mcp"
        self.site = Site(self.url if port else None)
        self.site.url = self.url
        self.site.http = self.site.session()
        self.username = "ann" if IS_SHARED else f"ann-of-{name}"
        with self.schema():
            if not get_user_model().objects.exists():
                UserFactory(username=self.username, is_staff=True, is_superuser=True)
        assert self.user.pk == 1

    def __repr__(self):
        return self.name

    @contextmanager
    def schema(self):
        with schema_context(self.name):
            yield

    @property
    def user(self):
        with self.schema():
            return get_user_model().objects.get(username=self.username)

    def browser(self):
        with self.schema():
            return self.site.browser(self.user)

    def connect(self):
        with self.schema():
            return self.site.app().connect(self.user, resource=self.resource)
