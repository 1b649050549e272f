import os
import subprocess
import sys

import pytest
from django.core.exceptions import ImproperlyConfigured
from django.core.management import CommandError
from oauth2_provider.models import AccessToken

from mcp_oauth.models import (
    AuditEvent,
    Client,
    ImportedClient,
    ImportedConnection,
    Token,
    TokenFamily,
)
from mcp_oauth.tokens.moving import importing, plan
from tests.adoption import dot, dot_site
from tests.adoption.dot import SECRET, issue, move_in
from tests.support.factories import UserFactory
from tests.support.http import CALLBACK, ISSUER, App, error, ok
from tests.support.servers import ROOT


@pytest.fixture
def old(site):
    return dot.application()


@pytest.fixture
def app(site):
    return App(site, "old", SECRET)


@pytest.mark.parametrize("storage", ["hashed", "plain"])
def test_same_id_secret_and_tokens(site, app, user, settings, storage):
    is_hashed = storage == "hashed"
    settings.OAUTH2_PROVIDER = {"COMPLIANT_BCP_RFC9700_TOKEN_STORAGE": is_hashed}
    tokens = issue(dot.application(**{} if is_hashed else {"hash_client_secret": False}), user)
    assert "Imported 1 connections, with 1 access tokens and 1 refresh" in move_in()
    stored = str([*Client.objects.values(), *Token.objects.values()])
    assert not any(s in stored for s in (SECRET, tokens["access_token"], tokens["refresh_token"]))
    assert ok(site.call(tokens))["user"] == user.username
    assert not site.accepts(tokens, "/other/echo")
    assert not site.accepts(tokens["refresh_token"])
    assert error(App(site, "old", "wrong").refresh(tokens)) == (401, "invalid_client")
    assert site.accepts(ok(app.refresh(tokens, scope="read")))
    assert site.accepts(app.connect(user))
    assert AccessToken.objects.count() == 1


def test_the_old_paths_answer(old, app, user, settings):
    tokens = issue(old, user)
    move_in()
    settings.ROOT_URLCONF = dot_site.After
    page = app.site.browser(user).get(
        app.authorize_url().replace("/oauth/authorize", "/o/authorize/")
    )
    assert page.status_code == 200
    new = ok(
        app.post("/o/token/", grant_type="refresh_token", refresh_token=tokens["refresh_token"])
    )
    assert app.post("/o/revoke_token/", token=new["refresh_token"]).status_code == 200
    assert TokenFamily.objects.get().revoked_at


def test_a_dry_run_counts_the_same_and_stores_nothing(old, user):
    issue(old, user), issue(old, user, refresh=False), issue(old, user, hours=-1)
    foreseen = move_in("--dry-run")
    assert not any(m.objects.exists() for m in (Client, ImportedClient, TokenFamily, AuditEvent))
    assert "3 connections, with 2 access tokens and 2 refresh tokens" in foreseen
    assert foreseen.replace("Would import", "Imported") == move_in()


def test_what_is_skipped_is_reported(old, user, settings):
    settings.OAUTH2_PROVIDER = {"REFRESH_TOKEN_EXPIRE_SECONDS": 3600}
    issue(old, user)["row"].revoke()
    issue(old, user)["row"].access_token.delete()
    issue(old, user, hours=-2), issue(old, user, hours=-1, refresh=False)
    issue(old, UserFactory(is_active=False))
    issue(old, user, scope="photos"), issue(old, user, scope="")
    issue(old, None, refresh=False)
    said = move_in()
    counts = dict(REVOKED=1, ORPHANED=1, EXPIRED=2, INACTIVE=1, NO_SCOPE=2, DAMAGED=1)  # noqa: C408
    for name, count in counts.items():
        assert f"Skipped {count}: {plan.Skip[name].value}" in said
    assert not TokenFamily.objects.exists()


@pytest.mark.skipif(not dot.HAS_RESOURCES, reason="This django-oauth-toolkit has no resources.")
def test_dots_limit_to_a_resource_is_kept(site, old, user):
    issued = [issue(old, user, resource=[ISSUER + path]) for path in ("/mcp", "", "/other")]
    issued.append(issue(old, user))
    issued[-1]["row"].resource = [f"{ISSUER}/other"]
    issued[-1]["row"].save()
    assert f"Skipped 2: {plan.Skip.OTHER_RESOURCE.value}" in move_in()
    assert [site.accepts(each) for each in issued] == [True, True, False, False]


@pytest.mark.parametrize("lifetime", ["3600", -1, 10**20])
def test_a_lifetime_that_dot_cannot_use(old, user, settings, lifetime):
    settings.OAUTH2_PROVIDER = {"REFRESH_TOKEN_EXPIRE_SECONDS": lifetime}
    issue(old, user)
    with pytest.raises((CommandError, ImproperlyConfigured), match="REFRESH_TOKEN_EXPIRE_SECONDS"):
        move_in()
    assert not Token.objects.exists()


def test_no_token_lives_longer_than_in_dot(site, old, app, user, settings, advance):
    settings.OAUTH2_PROVIDER = {"REFRESH_TOKEN_EXPIRE_SECONDS": 3600}
    early, late = issue(old, user), issue(old, user)
    move_in()
    advance(minutes=61)
    assert not site.accepts(early)
    ok(app.refresh(early))
    advance(minutes=60)
    assert error(app.refresh(late)) == (400, "invalid_grant")


def test_scopes_are_dropped_or_mapped(site, old, app, user):
    tokens = issue(old, user, scope="read edit photos admin")
    assert "lacks the scope 'photos'" in move_in("--map-scope=edit=write", "--map-scope=admin=")
    assert ok(site.call(tokens))["scopes"] == ["read", "write"]
    assert ok(app.refresh(tokens, scope="read edit photos admin"))["scope"] == "read write"


def test_the_site_is_asked_at_the_import(site, old, user, configure):
    tokens = issue(old, user)
    configure(CAN_AUTHORIZE=lambda context: "organisation" in context)
    assert "CAN_AUTHORIZE refuses it" in move_in()
    assert not site.accepts(tokens)


def test_the_site_is_asked_at_the_next_refresh(old, app, user, configure):
    tokens = issue(old, user)
    move_in()
    configure(CAN_AUTHORIZE=lambda **_: False)
    assert error(app.refresh(tokens)) == (400, "invalid_grant")


def test_client_credentials_do_not_act_for_the_owner(site, app, superuser):
    service = dot.application(authorization_grant_type="client-credentials", user=superuser)
    tokens = issue(service, None, refresh=False)
    move_in()
    fresh = ok(app.post("/oauth/token", grant_type="client_credentials", scope="read admin"))
    assert fresh["scope"] == "read"
    assert ok(site.call(tokens))["user"] == ok(site.call(fresh))["user"] == ""


@pytest.mark.parametrize("case", ["rotated", "revoked", "access only"])
def test_nothing_is_revived_after_reaping(site, old, app, user, advance, case):
    tokens = issue(old, user, hours=99_999, refresh=case != "access only")
    move_in()
    if case == "rotated":
        ok(app.refresh(tokens))
    else:
        app.revoke(tokens["refresh_token" if case == "revoked" else "access_token"])
    TokenFamily.objects.filter(rotations=0).delete()
    advance(days=400)
    dot.run("reap_tokens")
    assert not Token.objects.exists()
    assert "already imported" in move_in()
    tokens["row"].delete()  # A refresh token leaves its access token standing alone.
    move_in()
    assert not Token.objects.exists()


@pytest.mark.parametrize("chain", [{}, {"chain": None}], ids=["family", "legacy"])
def test_a_second_run_follows_dot(site, old, app, user, chain):
    first, revoked, moved = (issue(old, user, **chain) for _ in range(3))
    move_in()
    second = issue(old, user, after=first)
    revoked["row"].revoke()
    ours, fork = ok(app.refresh(moved)), issue(old, user, after=moved)
    assert "Would revoke 1 " in move_in("--dry-run")
    assert site.accepts(revoked)
    assert "Revoked 1 " in move_in()
    for tokens in (first, revoked, fork):
        assert not site.accepts(tokens)
        assert error(app.refresh(tokens)) == (400, "invalid_grant")
    assert site.accepts(ok(app.refresh(second))) and site.accepts(ours)


@pytest.mark.parametrize("chain", [{}, {"chain": None}], ids=["family", "legacy"])
@pytest.mark.parametrize("rotations", [1, 2])
def test_rotating_in_dot_does_not_undo_a_revocation_here(site, old, app, user, chain, rotations):
    tokens = issue(old, user, **chain)
    move_in()
    app.revoke(tokens["refresh_token"])
    for _ in range(rotations):
        tokens = issue(old, user, after=tokens)
    move_in()
    assert not site.accepts(tokens)


def test_a_rotation_during_a_run_is_caught_by_the_next(site, old, user, monkeypatch):
    chain, run = [issue(old, user)], importing.Import.run

    def run_and_rotate(self):
        yield from run(self)
        chain.append(issue(old, user, after=chain[0]))

    with monkeypatch.context() as patch:
        patch.setattr(importing.Import, "run", run_and_rotate)
        move_in()
    move_in()
    assert [site.accepts(each) for each in chain] == [False, True]


def test_an_interrupted_run_is_finished_by_the_next(site, old, user, monkeypatch):
    issued, store = [issue(old, user) for _ in range(3)], ImportedConnection.objects.bulk_create

    def interrupt(rows):
        if ImportedConnection.objects.exists():
            raise KeyboardInterrupt
        store(rows)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(plan, "BATCH_SIZE", 2)
        patch.setattr(ImportedConnection.objects, "bulk_create", interrupt)
        move_in()
    assert "Skipped 2: already imported" in move_in()
    assert all(map(site.accepts, issued)) and TokenFamily.objects.count() == 3


def test_a_deleted_client_stays_deleted(old):
    move_in()
    dot.run("mcp_clients", "remove", "old")
    with pytest.raises(CommandError, match="deleted here"):
        move_in()
    assert not Client.objects.exists()


def test_an_id_that_is_taken(site, old, user):
    dot.run("mcp_clients", "setup", "--client-id=old")
    theirs, others = issue(old, user), issue(dot.application("next"), user)
    with pytest.raises(CommandError, match="Another client here"):
        move_in("--client=next")
    assert not site.accepts(theirs) and site.accepts(others)


@pytest.mark.parametrize(
    "fields",
    [
        {"authorization_grant_type": "password"},
        {"authorization_grant_type": "implicit"},
        {"authorization_grant_type": "client-credentials", "registration_source": "dcr"},
        {"authorization_grant_type": "client-credentials", "client_type": "public"},
        {"authorization_grant_type": "client-credentials", "client_id": "1"},
        {"client_id": "api-key:1", "registration_source": "dcr"},
        {"client_secret": "", "hash_client_secret": False},
        {"registration_source": "cimd", "client_type": "public"},
    ],
)
def test_an_unfit_application(site, fields):
    with pytest.raises(CommandError, match="skipped: 1 of 1"):
        move_in(client=dot.application(**fields).client_id)
    assert not Client.objects.exists()


@pytest.mark.parametrize("source", ["dcr", "cimd"])
def test_self_registered_and_document_clients(site, user, advance, fetcher, source):
    name = "https://app.test/client.json" if source == "cimd" else "old"
    fetcher.documents[name] = {"client_id": name, "redirect_uris": [CALLBACK]}
    tokens = issue(dot.application(name, client_type="public", registration_source=source), user)
    move_in(client=name)
    advance(days=8)
    dot.run("reap_tokens")
    assert site.accepts(ok(App(site, name).refresh(tokens)))
    assert Client.objects.get().registration_source == source


def test_outside_text_and_unsafe_redirects(site, user):
    uris = f"{CALLBACK} http://app.test/\x1b[2J https://*.app.test/"
    issue(dot.application(name="A\x1b[2J\nB", redirect_uris=uris), user, scope="read \x1b[2J")
    said = move_in()
    assert "\x1b" not in said and said.count("Left out the redirect") == 2
    assert Client.objects.get().redirect_uris == CALLBACK


@pytest.mark.parametrize(
    "option", ["--client=nobody", "--client=\0", "--resource=https://x.test", "--map-scope=a=b"]
)
def test_a_bad_argument_changes_nothing(old, option):
    with pytest.raises(CommandError):
        move_in(option)
    assert not Client.objects.exists()


def test_swapped_models():
    env = {k: v for k, v in os.environ.items() if not k.startswith("PYTEST_")}
    command = ["pytest", "-q", "-p", "no:cacheprovider", "--ds", "tests.adoption.swapped.settings"]
    command = [sys.executable, "-m", *command, "tests/adoption/swapped/cases.py"]
    run = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
