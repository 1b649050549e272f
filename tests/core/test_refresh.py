import pytest
from django.db import connection

from mcp_oauth.clients import authentication
from mcp_oauth.models import AuditEvent, Client
from tests.support.http import ISSUER, error, ok
from tests.support.records import family_of, last_refusal

pytestmark = pytest.mark.usefixtures("token_format")
INVALID_GRANT = (400, "invalid_grant")


def test_rotation_ends_the_old_tokens(site, app, tokens):
    new = ok(app.refresh(tokens))
    assert new["refresh_token"] != tokens["refresh_token"]
    assert site.accepts(new)
    assert not site.accepts(tokens)
    assert last_refusal() == "token_superseded"
    assert family_of(new).rotations == 1


@pytest.mark.parametrize("atomic_requests", [False, True])
def test_replay_revokes_the_family(site, app, user, tokens, monkeypatch, atomic_requests):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", atomic_requests)
    bystander = app.connect(user)
    new = ok(app.refresh(ok(app.refresh(tokens))))
    assert error(app.refresh(tokens)) == INVALID_GRANT
    assert not site.accepts(new)
    assert error(app.refresh(new)) == INVALID_GRANT
    assert site.accepts(bystander)


@pytest.mark.parametrize(("seconds", "reason"), [(0, "refresh_raced"), (600, "refresh_replayed")])
def test_a_quick_replay_is_called_a_race(app, advance, tokens, seconds, reason):
    ok(app.refresh(tokens))
    advance(seconds=seconds)
    assert error(app.refresh(tokens)) == INVALID_GRANT
    assert AuditEvent.objects.get(kind="replay").reason == reason


def test_each_refresh_token_lasts_thirty_days(app, advance, tokens):
    for _ in range(2):
        advance(days=30, seconds=-1)
        tokens = ok(app.refresh(tokens))
    advance(days=30)
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_refusals_leave_the_rightful_holder_alone(site, app, tokens):
    refusals = [
        app.refresh("unknown"),
        app.refresh(tokens["access_token"]),
        site.app().refresh(tokens),
        app.refresh(tokens, resource=f"{ISSUER}/other"),
        app.refresh(tokens, resource="https://unknown.test"),
    ]
    assert [error(each) for each in refusals] == [INVALID_GRANT] * 5
    assert len({each.text for each in refusals}) == 1  # The wire does not say which check failed.
    assert site.accepts(tokens)
    ok(app.refresh(tokens))


def test_another_client_cannot_cause_a_replay(site, app, tokens):
    new = ok(app.refresh(tokens))
    assert error(site.app().refresh(tokens)) == INVALID_GRANT
    assert site.accepts(new)


@pytest.mark.parametrize("field", ["refresh_token", "client_id", "grant_type"])
def test_missing_field(app, tokens, field):
    assert error(app.refresh(tokens, **{field: None})) == (400, "invalid_request")


def test_scope_narrows_and_never_widens(site, app, user):
    tokens = app.connect(user, scope="read write")
    assert error(app.refresh(tokens, scope="read admin")) == (400, "invalid_scope")
    narrowed = ok(app.refresh(tokens, scope="read"))
    assert narrowed["scope"] == "read"
    assert site.call(narrowed, "/mcp/write").status_code == 403
    assert ok(app.refresh(narrowed))["scope"] == "read write"  # RFC 6749 §6


def test_a_scope_that_is_no_longer_configured_is_dropped(app, user, configure):
    tokens = app.connect(user, scope="read write")
    configure(SCOPES={"read": "Read"})
    assert ok(app.refresh(tokens))["scope"] == "read"


def test_inactive_user_and_disabled_client(app, user, tokens):
    type(user).objects.update(is_active=False)
    assert error(app.refresh(tokens)) == INVALID_GRANT
    type(user).objects.update(is_active=True)
    Client.objects.update(disabled=True)
    assert error(app.refresh(tokens)) == (401, "invalid_client")
    Client.objects.update(disabled=False)
    ok(app.refresh(tokens))


def test_a_user_who_is_suspended_during_a_slow_authentication_gets_nothing(
    app, user, tokens, advance, monkeypatch
):
    authenticate = authentication._authenticate

    def slowly(*args):
        type(user).objects.update(is_active=False)
        advance(seconds=5)
        authenticate(*args)

    monkeypatch.setattr(authentication, "_authenticate", slowly)
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_statement_count(app, tokens, django_assert_num_queries):
    tokens = ok(app.refresh(tokens))
    # The transaction's beginning and end are two of them. MariaDB locks the user first.
    # PostgreSQL takes the three writes after the first as one.
    with django_assert_num_queries({"sqlite": 7, "mysql": 8, "postgresql": 5}[connection.vendor]):
        ok(app.refresh(tokens))
