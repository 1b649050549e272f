"""Read replicas, and poolers in transaction mode."""

from itertools import pairwise

import pytest
from django.core.checks import run_checks
from django.db import connection, connections
from django.db.models import QuerySet

from mcp_oauth.models import Client, Token
from mcp_oauth.models.base import in_batches
from tests.support.http import App, ok
from tests.support.records import command, row_of
from tests.upstream.conftest import link


class NoReplicaReads:
    def db_for_read(self, model, **hints):
        raise AssertionError(f"{model.__name__} was read from a replica")


def test_users_are_read_where_they_are_written(site, user, settings):
    settings.DATABASE_ROUTERS = [NoReplicaReads()]
    made = command(
        "mcp_clients", "setup", "--client-credentials", f"--user={user.username}", "--json"
    )
    app = App(site, made["client_id"], made["client_secret"])
    assert site.accepts(ok(app.post("/oauth/token", grant_type="client_credentials")))


@pytest.mark.django_db(transaction=True)
def test_also_with_a_provider(site, app, use_provider, provider, settings):
    use_provider(SIGN_IN=True, ADMIT=lambda **claims: True)
    provider.lifetime = 100
    link(app, None)
    settings.DATABASE_ROUTERS = [NoReplicaReads()]
    assert site.accepts(link(app, None))
    assert "Renewed 2" in command("refresh_upstream_tokens")


def test_no_command_keeps_a_cursor_open(site, tokens, monkeypatch):
    monkeypatch.delattr(QuerySet, "iterator")
    assert command("mcp_keys", "reencrypt", "--json") == {"reencrypted": 1}
    more = [site.app().client_id for _ in range(4)]
    assert [each["client_id"] for each in command("mcp_clients", "list", "--json")][1:] == more
    assert [each.client_id for each in in_batches(Client.objects.all(), size=2)][1:] == more


def test_a_long_slid_chain_is_revoked_whole(app, tokens):
    first = row_of(tokens["access_token"])
    ids = [first.pk, *range(10**6, 10**6 + 3000)]
    Token.objects.bulk_create(
        Token(pk=pk, slid_from=earlier, family=first.family, token_checksum=str(pk))
        for earlier, pk in pairwise(ids)
    )
    ok(app.revoke(tokens["access_token"]))
    assert Token.objects.exclude(revoked_at=None).count() == 3001


class UsersElsewhere:
    def db_for_write(self, model, **hints):
        return "people" if model._meta.app_label == "auth" else None


@pytest.mark.parametrize("is_the_same", [True, False], ids=["another alias", "another database"])
def test_users_in_another_database_are_refused(site, tokens, settings, monkeypatch, is_the_same):
    people = {**connection.settings_dict} | ({} if is_the_same else {"NAME": "people"})
    monkeypatch.setitem(connections.settings, "people", people)
    settings.DATABASE_ROUTERS = [UsersElsewhere()]
    is_named = "mcp_oauth.E008" in [each.id for each in run_checks(tags=["mcp_oauth"])]
    statuses = (site.call(tokens).status_code, site.register().status_code)
    assert (is_named, statuses) == ((False, (200, 201)) if is_the_same else (True, (503, 503)))
