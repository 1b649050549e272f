"""The import that catches up, with rows that django-oauth-toolkit's own views wrote."""

from contextlib import contextmanager

import pytest
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import Client, ImportedConnection, TokenFamily
from mcp_oauth.tokens.moving.plan import Skip
from tests.adoption import dot, dot_site
from tests.adoption.dot import SECRET, move_in
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, error, ok

both_rotations = pytest.mark.parametrize("rotates", [True, False], ids=["rotating", "reusable"])


class StockApp(App):
    def authorize_url(self, **params):
        return super().authorize_url(scope="read write", **params).replace("?", "/?", 1)

    def post(self, path, **form):
        return super().post(f"{path}/".replace("revoke/", "revoke_token/"), **form)


@pytest.fixture
def application(site):
    return dot.application()


@pytest.fixture
def app(site):
    return App(site, "old", SECRET)


@pytest.fixture
def stock(site, settings, application):
    """`with stock() as old` speaks to DOT. Its options stay set."""
    ours = settings.ROOT_URLCONF

    @contextmanager
    def serve(**options):
        settings.OAUTH2_PROVIDER = settings.OAUTH2_PROVIDER | options
        settings.ROOT_URLCONF = dot_site.Stock
        yield StockApp(site, "old", SECRET)
        settings.ROOT_URLCONF = ours

    return serve


def change_password(user):
    user.set_password("another password")
    user.save()


ENDINGS = {
    "password": change_password,
    "user": lambda user: revoke_connections(user=user),
    "client": lambda user: revoke_connections(client=Client.objects.get()),
    "resource": lambda user: revoke_connections(resource=f"{ISSUER}/mcp"),
}


@both_rotations
@pytest.mark.parametrize("is_reaped", [False, True], ids=["stored", "reaped"])
@pytest.mark.parametrize("here", ["nothing", "format 2", "refreshed", "revoked", "password"])
def test_dot_outlives_the_copy(app, user, stock, advance, configure, rotates, is_reaped, here):
    configure(RETENTION_SECONDS=3600, REFRESH_TOKEN_SECONDS=86400)
    with stock(ROTATE_REFRESH_TOKEN=rotates, REFRESH_TOKEN_EXPIRE_SECONDS=86400) as old:
        tokens = old.connect(user)
    move_in()
    if here == "format 2":
        ImportedConnection.objects.update(began=None)
    elif here == "refreshed":
        ok(app.refresh(tokens))
    elif here == "revoked":
        app.revoke(tokens["refresh_token"])
    with stock() as old:
        for _ in range(2):
            advance(hours=20)
            tokens = ok(old.refresh(tokens))
    if is_reaped:
        dot.run("reap_tokens")
        assert not TokenFamily.objects.exists()
    if here == "password":
        change_password(user)
    foreseen = move_in("--dry-run")
    assert foreseen.replace("Would import", "Imported") == move_in()
    is_traceable = dot.HAS_FAMILIES or not rotates
    is_kept = is_traceable and here in ("nothing", "format 2")
    assert app.refresh(tokens).status_code == (200 if is_kept else 400)


@both_rotations
def test_a_copy_that_the_site_deleted_stays_deleted(site, user, stock, rotates):
    with stock(ROTATE_REFRESH_TOKEN=rotates) as old:
        tokens = old.connect(user)
    move_in()
    TokenFamily.objects.all().delete()
    with stock() as old:
        tokens = ok(old.refresh(tokens))
    assert Skip.MOVED_ON.value in move_in()
    assert not site.accepts(tokens)


@both_rotations
def test_the_copy_follows_each_refresh(site, app, user, stock, rotates):
    with stock(ROTATE_REFRESH_TOKEN=rotates) as old:
        issued = [old.connect(user)]
    for _ in range(2):
        move_in()
        with stock() as old:
            issued.append(ok(old.refresh(issued[-1], scope="read")))
    move_in()
    assert Skip.ALREADY.value in move_in()
    assert [site.accepts(each) for each in issued] == [False, False, True]
    assert ok(app.refresh(issued[-1]))["scope"] == "read"


@both_rotations
def test_a_refresh_that_leaves_no_scope_ends_the_copy(site, app, user, stock, rotates):
    with stock(ROTATE_REFRESH_TOKEN=rotates) as old:
        first = old.connect(user)
    move_in("--map-scope=write=")
    with stock() as old:
        second = ok(old.refresh(first, scope="write"))
    move_in("--map-scope=write=")
    assert not site.accepts(first)
    assert error(app.refresh(second)) == (400, "invalid_grant")


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("is_cleared", [False, True], ids=["whole", "cleartokens"])
def test_an_import_undoes_no_ending(site, user, stock, advance, ending, is_cleared):
    move_in()
    with stock(REFRESH_TOKEN_EXPIRE_SECONDS=60) as old:  # Or an old `cleartokens` deletes none.
        idle, busy, others = old.connect(user), old.connect(user), old.connect(UserFactory())
        code = old.code(user)
    advance(seconds=10)
    ENDINGS[ending](user)
    advance(seconds=10)
    with stock() as old:
        under_way = ok(old.exchange(code))
        advance(minutes=5)
        busy = ok(old.refresh(busy))
        advance(minutes=5)
        later = old.connect(user)
    if is_cleared:  # Now `busy` looks just like `later`.
        dot.run("cleartokens")
    assert Skip.ENDED_HERE.value in move_in()
    assert not any(map(site.accepts, (idle, busy, under_way)))
    assert site.accepts(later) != is_cleared
    assert site.accepts(others) == (ending in ("password", "user"))


def test_a_beginning_that_was_known_stays_known(site, user, stock, advance):
    change_password(user)
    with stock() as old:
        ok(old.refresh(old.connect(UserFactory())))
        advance(minutes=5)
        tokens = old.connect(user)
    move_in()
    with stock() as old:
        tokens = ok(old.refresh(tokens))
    advance(seconds=1)
    dot.run("cleartokens")
    move_in()
    assert site.accepts(tokens)


def test_a_deleted_application_loses_its_copies(site, app, user, stock, application):
    with stock() as old:
        copied, ours = old.connect(user), old.connect(user)
    move_in()
    ours = ok(app.refresh(ours))
    application.delete()
    for options in (["--dry-run"], []):
        assert site.accepts(copied)
        with pytest.raises(CommandError, match="deleted in DOT"):
            move_in(*options)
    assert (site.accepts(copied), site.accepts(ours)) == (False, True)


def test_a_client_that_is_skipped_still_follows_dots_revocations(site, user, stock):
    with stock() as old:
        revoked, kept = old.connect(user), old.connect(user)
    move_in()
    with stock() as old:
        old.revoke(revoked["refresh_token"])
    Client.objects.update(disabled=True)
    with pytest.raises(CommandError, match="disabled here"):
        move_in()
    Client.objects.update(disabled=False)
    assert (site.accepts(revoked), site.accepts(kept)) == (False, True)


def test_a_batch_costs_the_same_queries_at_any_size(user, application):
    def queries(connections):
        for _ in range(connections):
            dot.issue(application, user)
        with CaptureQueriesContext(connection) as captured:
            assert f"Imported {connections} " in move_in()
        return len(captured)

    queries(1)
    assert queries(2) == queries(20)
