from importlib import import_module

import pytest
from django.apps import apps
from django.db import connection
from django.db.models.signals import post_delete, post_init
from django.test.utils import CaptureQueriesContext

from mcp_oauth.models import AuditEvent, Client, Token, TokenFamily
from tests.company.idp import id_jag, redeem, trusted
from tests.console.test_editing_clients import CODE, REFRESH, SERVICE, make, save
from tests.support.factories import UserFactory, staff
from tests.support.http import App, error, ok
from tests.support.records import command, family_of


def test_deleting_a_user_loads_no_token_and_no_event(site, app, user, tokens, operator):
    family, others = family_of(tokens), app.connect(UserFactory())
    url = f"/admin/auth/user/{user.pk}/delete/"

    def queries_to_ask():
        with CaptureQueriesContext(connection) as queries:
            assert "Test app" in operator.get(url).text
        return len(queries)

    operator.get(url)
    before = queries_to_ask()
    own = {"user": user, "family": family, "application": family.client}
    Token.objects.bulk_create(Token(token_checksum=str(n), **own) for n in range(2000))
    AuditEvent.objects.bulk_create(AuditEvent(user=user) for _ in range(200))
    TokenFamily.objects.bulk_create(TokenFamily(user=user, client=family.client) for _ in range(20))
    seen = set()

    def note(sender, **kwargs):
        seen.add(sender)

    # An app that listens to every model's deletions would make Django load all that it deletes.
    post_delete.connect(note)
    post_init.connect(note)
    try:
        assert queries_to_ask() == before
        assert operator.submit(operator.get(url)).status_code == 302
    finally:
        post_delete.disconnect(note)
        post_init.disconnect(note)
    assert seen & {Token, AuditEvent, TokenFamily} == {TokenFamily}
    assert Token.objects.count() == 2
    assert not AuditEvent.objects.filter(user=user.pk).exists()
    assert site.accepts(others)
    assert not site.accepts(tokens)


@pytest.mark.parametrize("way", ["instance", "queryset", "admin"])
@pytest.mark.parametrize("is_undone", [False, True])
def test_deleting_a_clerk_ends_only_what_was_theirs(site, user, operator, way, is_undone):
    made, clerk = make(), staff("change_client")
    app = App(site, made["client_id"], made["client_secret"])
    others, theirs = app.connect(user), app.connect(clerk)
    save(site.browser(clerk), grant_types=[CODE, SERVICE])
    acting = ok(app.post("/oauth/token", grant_type=SERVICE))
    if is_undone:
        save(site.browser(clerk), grant_types=[CODE])
    question = operator.get(f"/admin/auth/user/{clerk.pk}/delete/")
    assert Client.objects.get().user == (None if is_undone else clerk)
    {
        "instance": clerk.delete,
        "queryset": type(clerk).objects.filter(pk=clerk.pk).delete,
        "admin": lambda: operator.submit(question),
    }[way]()
    assert [site.accepts(each) for each in (others, theirs, acting)] == [True, False, False]
    ok(app.refresh(others))
    assert error(app.post("/oauth/token", grant_type=SERVICE)) == (400, "unauthorized_client")
    assert Client.objects.values_list("user", "grant_types").get() == (None, [CODE, REFRESH])


def test_a_workloads_jwt_does_not_outlive_its_client(site, user, configure, advance):
    configure(TRUSTED_ISSUERS={"corp": trusted(KIND="workload")})
    nobody = App(site, None)
    leaked = id_jag(nobody, user, typ=None)
    ok(redeem(nobody, leaked))
    advance(seconds=5)
    command("mcp_clients", "remove", Client.objects.get().client_id)
    advance(seconds=5)
    assert error(redeem(nobody, leaked)) == (400, "invalid_grant")
    assert site.accepts(ok(redeem(nobody, id_jag(nobody, user, typ=None))))


@pytest.mark.parametrize(
    ("grants", "is_shared", "is_released"),
    [([CODE], True, True), ([CODE], False, False), ([CODE, SERVICE], True, False)],
)
def test_the_migration_parts_a_shared_client_from_its_user(
    site, user, grants, is_shared, is_released
):
    clerk = staff()
    made = make(user=clerk, grant_types=grants)
    App(site, made["client_id"], made["client_secret"]).connect(user if is_shared else clerk)
    migration = import_module("mcp_oauth.migrations.0009_what_deletions_leave")
    migration.release_shared_clients(apps, connection.schema_editor())
    assert Client.objects.get().user == (None if is_released else clerk)
