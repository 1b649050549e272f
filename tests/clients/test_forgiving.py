"""REFRESH_REUSE = "forgiving": a client whose answer was lost stays signed in."""

import pytest
from django.db import OperationalError, connection
from django.db.models import F

from mcp_oauth.doctor import local
from mcp_oauth.models import AuditEvent, Client, Token, TokenFamily
from mcp_oauth.tokens import lost_answers, minting
from tests.support.http import ISSUER, App, error, ok
from tests.support.records import command, database_dump, family_of

INVALID_GRANT = (400, "invalid_grant")


@pytest.fixture(autouse=True)
def forgiving(configure, advance):
    configure(REFRESH_REUSE="forgiving")


@pytest.fixture
def lost(app, tokens, advance):
    """The answer to a refresh, which the client never saw. The window has passed."""
    answer = ok(app.refresh(tokens))
    advance(seconds=61)
    return answer


def test_a_lost_answer_is_given_again(token_format, site, app, tokens, lost, advance):
    advance(days=3)
    command("reap_tokens")
    again = ok(app.refresh(tokens))
    assert again["refresh_token"] == lost["refresh_token"]
    assert again["refresh_token"] not in database_dump()
    assert site.accepts(again)
    assert site.accepts(ok(app.refresh(again)))
    assert Token.objects.filter(kind="refresh", used_at=None).count() == 1
    assert AuditEvent.objects.get(reason="answer_lost").family_id == family_of(tokens).pk


def at_the_guard(site, app, answer):
    ok(site.call(answer))


def short_of_a_scope(site, app, answer):
    assert site.call(answer, "/mcp/write").status_code == 403


def by_introspection(site, app, answer):
    made = command("mcp_clients", "setup", "--introspect", "--resource", f"{ISSUER}/mcp", "--json")
    server = App(site, made["client_id"], made["client_secret"])
    assert ok(server.post("/oauth/introspect", token=answer["access_token"]))["active"]


def in_a_refresh(site, app, answer):
    ok(app.refresh(answer))


@pytest.mark.parametrize("use", [at_the_guard, short_of_a_scope, by_introspection, in_a_refresh])
def test_once_the_answer_is_used_it_is_a_replay(site, app, tokens, lost, advance, use):
    use(site, app, lost)
    advance(hours=2)
    command("reap_tokens")  # The access token that was used is gone by now.
    assert error(app.refresh(tokens)) == INVALID_GRANT
    assert family_of(tokens).revoked_reason == "refresh_replayed"


def test_a_thief_and_the_client_cannot_both_go_on(site, app, tokens, lost):
    stolen = ok(app.refresh(tokens))
    assert site.accepts(stolen)
    assert error(app.refresh(tokens)) == INVALID_GRANT
    assert not site.accepts(stolen)


def test_a_thief_who_waits_for_the_client_gains_a_minute(site, app, tokens, lost, advance):
    rightful = ok(app.refresh(tokens))
    assert site.accepts(rightful)
    advance(seconds=60)
    assert (site.accepts(lost), site.accepts(rightful)) == (False, True)
    assert site.accepts(ok(app.refresh(lost)))
    advance(seconds=61)
    assert error(app.refresh(rightful)) == INVALID_GRANT


def test_a_use_just_before_the_lock_is_noticed(site, app, tokens, lost, monkeypatch):
    mint = minting.access_token
    monkeypatch.setattr(minting, "access_token", lambda *a: ok(site.call(lost)) and mint(*a))
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_using_a_reusable_token_counts(site, user, advance):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    first = app.connect(user)
    second = ok(app.refresh(first))
    Client.objects.update(reusable_refresh_token=True)
    ok(app.refresh(second))
    advance(seconds=61)
    assert error(app.refresh(first)) == INVALID_GRANT


def test_the_old_access_token_is_not_the_answer(site, app, tokens, advance):
    ok(app.refresh(tokens))
    assert site.accepts(tokens)
    advance(seconds=61)
    ok(app.refresh(tokens))


def test_within_the_window_a_use_does_not_matter(site, app, tokens, advance):
    assert site.accepts(ok(app.refresh(tokens)))
    advance(seconds=60)
    ok(app.refresh(tokens))


def test_it_loosens_nothing_else(site, app, tokens, lost, advance):
    assert error(site.app().refresh(tokens)) == INVALID_GRANT
    assert error(app.refresh(tokens, resource=f"{ISSUER}/other")) == INVALID_GRANT
    assert error(app.refresh(tokens, scope="admin")) == (400, "invalid_scope")
    ok(app.refresh(tokens))
    advance(days=30, seconds=-61)
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_a_revoked_family_stays_revoked(app, tokens, lost):
    app.revoke(lost["refresh_token"])
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_an_expired_successor_is_not_handed_out(app, tokens, configure, advance):
    configure(REFRESH_TOKEN_SECONDS=100)
    ok(app.refresh(tokens))
    advance(seconds=100)
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_rows_are_bounded(site, app, tokens, lost):
    most = lost_answers.MOST_UNUSED_ACCESS_TOKENS
    answers = [ok(app.refresh(tokens)) for _ in range(most + 5)]
    assert Token.objects.filter(generation=1).count() == most + 1
    assert AuditEvent.objects.get(reason="answer_lost").count == most + 5
    assert all(site.accepts(each) for each in answers[-most:])


def test_a_use_that_cannot_be_recorded_is_refused(site, app, tokens, lost, configure):
    def locked(execute, sql, *args):
        if sql.startswith("UPDATE"):
            raise OperationalError("database is locked")
        return execute(sql, *args)

    with connection.execute_wrapper(locked):
        assert site.call(lost).status_code == 503
        connection.needs_rollback = False  # Only the test's own transaction minds.
        configure(REFRESH_REUSE="strict")
        assert site.call(lost).status_code == 200
        connection.needs_rollback = False


@pytest.mark.parametrize("released_worker", ["rotated", "served a call"])
def test_what_a_released_worker_did_is_not_forgiven(app, tokens, lost, released_worker):
    if released_worker == "rotated":
        TokenFamily.objects.update(unused_generation=None)
    else:
        Token.objects.filter(generation=1, kind="access").update(last_used_at="2026-01-01T00:00Z")
    assert error(app.refresh(tokens)) == INVALID_GRANT


@pytest.mark.parametrize(
    ("site_wide", "own", "window", "is_forgiven"),
    [
        ({"REFRESH_REUSE": "strict"}, {}, 0, False),
        ({"REFRESH_GRACE_SECONDS": 0}, {}, 0, True),
        ({"REFRESH_GRACE_SECONDS": 5}, {}, 5, True),
        ({}, {"refresh_reuse": "strict"}, 0, False),
        ({}, {"refresh_grace_seconds": 7}, 7, True),
        ({"REFRESH_REUSE": "strict"}, {"refresh_reuse": "forgiving"}, 60, True),
        (
            {"REFRESH_REUSE": "strict", "REFRESH_GRACE_SECONDS": 0},
            {"refresh_reuse": "forgiving"},
            60,
            True,
        ),
    ],
)
def test_policy(site, app, user, configure, advance, site_wide, own, window, is_forgiven):
    configure(**site_wide)
    Client.objects.update(**own)
    raced, waited = app.connect(user), app.connect(user)
    assert site.accepts(ok(app.refresh(raced)))
    ok(app.refresh(waited))
    if window:
        advance(seconds=window)
        ok(app.refresh(raced))
    advance(seconds=1)
    assert error(app.refresh(raced)) == INVALID_GRANT
    assert (app.refresh(waited).status_code == 200) is is_forgiven


def test_the_operator_learns_what_it_would_have_saved(
    site, app, user, superuser, configure, advance
):
    configure(REFRESH_REUSE="strict")
    raced, unanswered, stolen = (app.connect(user) for _ in range(3))
    assert site.accepts(ok(app.refresh(raced))) and site.accepts(ok(app.refresh(stolen)))
    ok(app.refresh(unanswered))
    assert error(app.refresh(raced)) == INVALID_GRANT
    advance(minutes=5)
    assert error(app.refresh(unanswered)) == error(app.refresh(stolen)) == INVALID_GRANT
    overview = site.browser(superuser).get("/admin/mcp_oauth/overview/").text
    assert "would have saved 2 connections" in overview
    (finding,) = [each for each in local.examine() if each.step == "Logouts"]
    assert finding.message.endswith(": 2.")


def test_no_window_outlasts_a_tokens_own_expiry(app, user, configure, advance):
    configure(REFRESH_TOKEN_SECONDS=86400, REFRESH_GRACE_SECONDS=7 * 86400)
    old = newest = app.connect(user)
    for _half_day in range(3):
        advance(hours=12)
        newest = ok(app.refresh(newest))
    assert error(app.refresh(old)) == INVALID_GRANT
    ok(app.refresh(newest))


@pytest.mark.parametrize("is_lost", [True, False])
def test_a_change_of_keys_logs_nobody_out(site, app, user, configure, advance, is_lost):
    old, new = "o" * 40, "n" * 40
    configure(ENCRYPTION_KEYS=[old])
    tokens = app.connect(user)
    first = ok(app.refresh(tokens))
    configure(ENCRYPTION_KEYS=[new, old])
    command("mcp_keys", "reencrypt")
    configure(ENCRYPTION_KEYS=[new])
    advance(seconds=600 if is_lost else 5)
    again = ok(app.refresh(tokens))
    assert ok(app.refresh(tokens))["refresh_token"] == again["refresh_token"]
    latest = ok(app.refresh(again))
    assert site.accepts(latest)
    assert ok(app.refresh(first))["refresh_token"]  # Within the window of its twin's use.
    advance(seconds=61)
    assert error(app.refresh(first)) == INVALID_GRANT  # So a theft is still seen.
    assert not site.accepts(latest)


def test_reaping_does_not_hide_a_use_at_a_worker_of_format_1(app, tokens, lost, advance):
    Token.objects.filter(kind="access", generation=1).update(last_used_at=F("created"))
    advance(hours=2)
    command("reap_tokens")
    assert error(app.refresh(tokens)) == INVALID_GRANT
