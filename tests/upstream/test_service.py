import threading
from datetime import timedelta

import pytest
from django.core.management import CommandError
from django.db import OperationalError, connection
from django.db.backends.utils import CursorWrapper
from django.http import JsonResponse
from django.urls import include, path
from django.utils import timezone
from rest_framework.views import APIView

from mcp_oauth.contrib.drf import BearerAuthentication
from mcp_oauth.guard import protect
from mcp_oauth.models import UpstreamSession
from mcp_oauth.upstream import UpstreamError, get_valid_token, renewal
from project.notes.models import Note
from tests.support.http import error, ok
from tests.support.records import command, family_of
from tests.support.servers import wait_for
from tests.upstream.conftest import answer_to_client, link, upstream_token


def swallowing(request):
    """As MCP servers do with a tool's exception."""
    try:
        return JsonResponse({"token": get_valid_token(request.auth).bearer_token})
    except UpstreamError:
        return JsonResponse({"isError": True})


class InDrf(APIView):
    """Its guard runs inside the request's transaction, unlike `protect`."""

    authentication_classes = [BearerAuthentication]

    def post(self, request):
        get_valid_token(request.auth)
        raise RuntimeError("the view failed on purpose")


urlpatterns = [
    path("mcp/tool", protect(swallowing)),
    path("mcp/drf", InDrf.as_view()),
    path("", include("tests.site.urls")),
]


@pytest.fixture(autouse=True)
def long_access_tokens(configure):
    configure(ACCESS_TOKEN_SECONDS=86400)


def assert_ended(app, tokens, response):
    assert response.status_code == 401
    assert 'error="invalid_token", resource_metadata=' in response.headers["WWW-Authenticate"]
    assert family_of(tokens).revoked_at
    assert not UpstreamSession.objects.exists()
    assert error(app.refresh(tokens)) == (400, "invalid_grant")


def test_refreshes_on_read_within_thirty_seconds(site, linked, advance):
    advance(seconds=3569)
    assert upstream_token(site, linked) == "upstream-access-1"
    advance(seconds=1)
    assert upstream_token(site, linked) == upstream_token(site, linked) == "upstream-access-2"
    advance(hours=1)
    assert upstream_token(site, linked, "/mcp/upstream-async") == "upstream-access-3"


@pytest.mark.parametrize("view", ["/mcp/upstream", "/mcp/upstream-async", "/mcp/tool"])
@pytest.mark.parametrize("atomic_requests", [False, True])
def test_a_revoked_grant_leads_to_a_new_sign_in(
    site, app, user, linked, provider, advance, settings, monkeypatch, view, atomic_requests
):
    settings.ROOT_URLCONF = __name__
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", atomic_requests)
    provider.live_refresh_tokens.clear()
    advance(hours=1)
    assert_ended(app, linked, site.call(linked, view))
    assert family_of(linked).revoked_reason == "upstream_refused"
    assert upstream_token(site, link(app, user), view) == "upstream-access-2"


@pytest.mark.parametrize("first", ["call", "refresh"])
def test_expired_with_no_refresh_token(site, app, user, provider, use_provider, advance, first):
    provider.shape = lambda tokens, _: tokens | {"refresh_token": None}
    tokens = link(app, user)
    advance(seconds=3599)
    assert upstream_token(site, tokens) == "upstream-access-1"
    advance(seconds=1)
    if first == "refresh":
        assert app.refresh(tokens).status_code == 400
    assert_ended(app, tokens, site.call(tokens, "/mcp/upstream"))


def test_the_subject_must_not_change(site, app, user, provider, use_provider, advance):
    use_provider(oidc=True)
    tokens = link(app, user)
    provider.subject = "someone-else"
    advance(hours=1)
    assert_ended(app, tokens, site.call(tokens, "/mcp/upstream"))


def test_an_outage(site, app, linked, provider, advance):
    provider.failure = (503, "Down")
    advance(seconds=3590)
    assert upstream_token(site, linked) == "upstream-access-1"
    advance(seconds=10)
    for _ in range(3):
        response = site.call(linked, "/mcp/upstream")
        assert (response.status_code, response.headers["Retry-After"]) == (502, "2")
    assert len(provider.refreshes) == 2
    provider.failure = None
    advance(seconds=2)
    assert upstream_token(site, ok(app.refresh(linked))) == "upstream-access-2"


def test_a_slow_providers_answer_is_kept(site, linked, provider, advance, monkeypatch):
    monkeypatch.setattr(renewal, "WAIT_SECONDS", 0.2)
    monkeypatch.setattr(renewal, "LEASE", timedelta(seconds=0.4))
    provider.on_refresh = (answer := threading.Event()).wait
    advance(hours=1)
    try:
        assert site.call(linked, "/mcp/upstream").status_code == 502
        advance(seconds=20)
        wait_for(lambda: UpstreamSession.objects.get().leased_until > timezone.now())
        assert site.call(linked, "/mcp/upstream").status_code == 502
    finally:
        answer.set()
    wait_for(lambda: UpstreamSession.objects.get().refreshed_at)
    assert upstream_token(site, linked) == "upstream-access-2"
    assert len(provider.refreshes) == 1


def test_a_rotated_token_outlasts_a_database_outage(site, linked, provider, advance, monkeypatch):
    failures, execute = [], CursorWrapper._execute

    def away(cursor, sql, *args):
        if provider.refreshes and len(failures) < 8:
            failures.append(sql)
            raise OperationalError("the server has gone away")
        return execute(cursor, sql, *args)

    monkeypatch.setattr(CursorWrapper, "_execute", away)
    advance(hours=1)
    assert site.call(linked, "/mcp/upstream").status_code == 503
    wait_for(lambda: len(failures) == 8)
    assert upstream_token(site, linked) == "upstream-access-2"


def test_a_token_that_comes_due_inside_the_transaction(site, linked, advance, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    monkeypatch.setattr(Note.objects, "create", lambda **note: advance(seconds=2))
    advance(seconds=3569)
    with pytest.raises(RuntimeError, match="on purpose"):
        site.call(linked, "/mcp/upstream?fail")
    assert upstream_token(site, linked) == "upstream-access-2"


def test_a_providers_own_final_error(site, app, linked, provider, use_provider, advance):
    use_provider(FINAL_ERRORS=["token_inactive"])
    provider.failure = (401, {"error": "token_inactive"})
    advance(hours=1)
    assert_ended(app, linked, site.call(linked, "/mcp/upstream"))


def test_the_guard_adds_one_query(site, linked, django_assert_num_queries):
    ok(site.call(linked))
    with django_assert_num_queries(2):
        ok(site.call(linked))


def test_a_rotated_token_is_kept_though_the_answer_is_useless(site, linked, provider, advance):
    provider.shape = lambda tokens, _: tokens | {"access_token": None}
    advance(hours=1)
    assert site.call(linked, "/mcp/upstream").status_code == 502
    provider.shape = lambda tokens, _: tokens
    advance(seconds=2)
    assert upstream_token(site, linked) == "upstream-access-3"


def test_a_rotated_token_survives_the_views_rollback(site, linked, provider, advance, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    advance(hours=1)
    with pytest.raises(RuntimeError, match="on purpose"):
        site.call(linked, "/mcp/upstream?fail")
    assert not Note.objects.exists()
    assert upstream_token(site, linked) == "upstream-access-2"
    assert len(provider.refreshes) == 1


@pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has one writer")
@pytest.mark.urls(__name__)
def test_also_when_the_guard_is_in_the_transaction(site, linked, provider, advance, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    advance(hours=1)
    with pytest.raises(RuntimeError, match="on purpose"):
        site.call(linked, "/mcp/drf")
    assert family_of(linked).last_used_at
    assert upstream_token(site, linked) == "upstream-access-2"
    assert len(provider.refreshes) == 1


def test_an_active_user_stays(site, linked, advance):
    for _ in range(10):
        advance(minutes=50)
        ok(site.call(linked))  # A tool that does not need the provider is activity too.
        command("reap_tokens")
    assert upstream_token(site, linked) == "upstream-access-2"


@pytest.mark.parametrize(("minutes", "expected"), [(30, "1"), (90, "2")])
def test_idle_for_a_while(site, linked, advance, minutes, expected):
    advance(minutes=minutes)
    command("reap_tokens")
    assert upstream_token(site, linked) == f"upstream-access-{expected}"


@pytest.mark.parametrize("reaped", [False, True])
def test_idle_for_over_two_hours(site, app, linked, provider, advance, reaped):
    advance(minutes=100)
    tokens = ok(app.refresh(linked))  # A client's timer is not a user's activity.
    advance(minutes=21)
    if reaped:
        assert "Deleted 1 upstream sessions" in command("reap_tokens")
        assert app.refresh(tokens).status_code == 400
    assert_ended(app, tokens, site.call(tokens, "/mcp/upstream"))
    assert provider.refreshes == []


def test_never_idle(site, app, linked, advance, configure):
    configure(UPSTREAM_IDLE_SECONDS=None)
    advance(days=20)
    command("reap_tokens")
    assert upstream_token(site, ok(app.refresh(linked))) == "upstream-access-2"


def test_an_abandoned_session(app, user, linked, advance):
    answer_to_client(app, user)  # The client never redeems this code.
    command("reap_tokens")
    assert UpstreamSession.objects.count() == 2
    advance(minutes=7)
    command("reap_tokens")
    assert UpstreamSession.objects.get().family == family_of(linked)


def test_renewing_ahead_of_time(site, linked, provider, advance):
    advance(minutes=54)
    assert "Renewed 0" in command("refresh_upstream_tokens")
    advance(minutes=1)
    assert "Renewed 1" in command("refresh_upstream_tokens")
    advance(minutes=55)
    provider.failure = (503, "Down")
    with pytest.raises(CommandError, match="HTTP 503"):
        command("refresh_upstream_tokens")
    advance(minutes=11)
    assert "Renewed 0" in command("refresh_upstream_tokens")
    assert len(provider.refreshes) == 2
    assert not site.accepts(linked)
