"""A callback that arrives twice. The browser drops the first answer when it navigates again."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import OperationalError, connection

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuthorizationCode, TokenFamily, UpstreamLogin, UpstreamSession
from mcp_oauth.storage.encryption import digest
from tests.company.idp import Device, device_app
from tests.consent import conftest as consent
from tests.support.factories import UserFactory
from tests.support.hosting import IN_ONE_TRANSACTION
from tests.support.http import error, ok, query, visit
from tests.support.records import command, database_dump, last_refusal
from tests.support.servers import at_once
from tests.upstream.conftest import to_callback, upstream_token
from tests.upstream.test_workers import serve

front, theirs = consent.front, consent.theirs
pytestmark = pytest.mark.usefixtures("use_provider")


def from_provider(url):
    return visit(url).headers["Location"]


def is_over(response):
    return (response.status_code, last_refusal()) == (400, "upstream_bad_state")


@pytest.fixture
def browser(site, user):
    return site.browser(user)


@pytest.fixture
def callback(use_provider, browser, app):
    return to_callback(browser, app)


def test_either_answer_signs_in_once(front, site, app, provider):
    callback = from_provider(front.open(app.authorize_url()).answer())
    first, second = (query(front.browser.get(callback)) for _ in range(2))
    assert first == second
    stored = database_dump()
    assert not [each for each in (first["code"], query(callback)["code"]) if each in stored]
    tokens = ok(app.exchange(second["code"]))

    later = front.browser.get(callback)
    assert (later.status_code, "already connected" in later.text) == (200, True)
    assert upstream_token(site, tokens) == "upstream-access-1"
    assert len(provider.exchanges) == UpstreamSession.objects.count() == 1
    assert TokenFamily.objects.count() == 1


def test_an_outcome_that_cannot_be_noted_still_signs_in(site, user, app, settings):
    settings.MIDDLEWARE = [IN_ONE_TRANSACTION, *settings.MIDDLEWARE]
    callback = to_callback(browser := site.browser(user), app)
    failed = []

    def once_there_is_a_code(execute, sql, *rest):
        is_note = sql.startswith("UPDATE") and "encrypted_request" in sql
        if is_note and AuthorizationCode.objects.exists():
            failed.append(sql)
            raise OperationalError("lock timeout")
        return execute(sql, *rest)

    with connection.execute_wrapper(once_there_is_a_code):
        answer = query(browser.get(callback))
    assert len(failed) == 1
    assert site.accepts(ok(app.exchange(answer["code"])))


def test_a_double_click_at_the_provider_brings_two_codes(browser, callback, provider):
    first = query(browser.get(callback))
    assert query(browser.get(callback.replace("code=", "code=another"))) == first
    assert len(provider.exchanges) == 1


def test_where_the_provider_is_the_login(site, app, use_provider):
    use_provider(oidc=True, SIGN_IN=True, ADMIT=lambda: True)
    browser = site.browser()
    callback = to_callback(browser, app)
    browser.get(callback)
    assert is_over(site.browser().get(callback))
    assert site.accepts(ok(app.exchange(query(browser.get(callback))["code"])))


def test_a_repeat_is_for_its_browser_and_user(site, user, browser, callback):
    first, session = query(browser.get(callback)), browser.http.cookies["sessionid"]
    assert is_over(site.browser(user).get(callback))
    browser.http.cookies.set("sessionid", site.browser(UserFactory()).http.cookies["sessionid"])
    assert is_over(browser.get(callback))
    browser.http.cookies.set("sessionid", session)
    assert query(browser.get(callback)) == first


@pytest.mark.parametrize("is_redeemed", [False, True])
def test_what_was_revoked_stays_over(app, user, browser, callback, is_redeemed):
    code = query(browser.get(callback))["code"]
    if is_redeemed:
        ok(app.exchange(code))
    revoke_connections(user=user)
    assert is_over(browser.get(callback))
    assert not TokenFamily.objects.live().exists()


def test_a_repeat_does_not_outlast_the_code(advance, browser, callback):
    browser.get(callback)
    advance(minutes=11)
    assert is_over(browser.get(callback))
    advance(minutes=4)
    command("reap_tokens")
    assert not UpstreamLogin.objects.exists()


def test_a_denial_is_repeated_and_stands(browser, callback, provider):
    denied = query(browser.get(callback.replace("code=", "error=")))
    assert denied["error"] == "access_denied"
    assert query(browser.get(callback)) == denied
    assert not provider.exchanges


def test_going_back_to_deny_hands_on_no_code(browser, callback):
    browser.get(callback)
    assert is_over(browser.get(callback.replace("code=", "error=")))


def test_a_device(front, site, configure, provider):
    configure(DEVICE_FLOW=True)
    device = Device(device_app(site))
    callback = from_provider(front.open(device.link).answer())
    for _ in range(2):
        assert "is connected" in front.browser.get(callback).text
    tokens = ok(device.poll())
    assert "is connected" in front.browser.get(callback).text
    assert error(device.poll()) == (400, "invalid_grant")
    assert (site.accepts(tokens), len(provider.exchanges)) == (True, 1)


def test_an_earlier_release_finds_no_visit_to_finish_again(browser, callback):
    """It looks a visit up by the digest of the state, which may be any text."""
    assert UpstreamLogin.objects.get().pk == digest(query(callback)["state"])
    browser.get(callback)
    with pytest.raises(ValueError, match="non-hexadecimal"):
        bytes.fromhex(UpstreamLogin.objects.get().pk)


def test_a_crash_leaves_nothing_to_wait_for(browser, callback, monkeypatch):
    monkeypatch.setattr("mcp_oauth.upstream.vault.create", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        browser.get(callback)
    assert is_over(browser.get(callback))


@pytest.mark.django_db(transaction=True)
def test_a_slow_provider_asks_for_a_reload(browser, callback, provider, monkeypatch):
    monkeypatch.setattr("mcp_oauth.upstream.arrivals.WAIT_SECONDS", 0)
    asked, may_answer = threading.Event(), threading.Event()
    provider.shape = lambda tokens, _: (asked.set(), may_answer.wait(30), tokens)[-1]
    with ThreadPoolExecutor() as pool:
        first = pool.submit(at_once, lambda: browser.get(callback))
        assert asked.wait(30)
        waited = browser.get(callback)
        may_answer.set()
    assert (waited.status_code, last_refusal()) == (503, "upstream_still_asked")
    assert query(browser.get(callback)) == query(first.result()[0])


@pytest.mark.django_db(transaction=True)
def test_at_the_same_moment_on_several_workers(provider, user):
    provider.shape = lambda tokens, _: time.sleep(0.3) or tokens
    with serve(provider, 3) as site:
        app, browser = site.app(), site.browser(user)
        for visits in (1, 2, 3):
            callback = to_callback(browser, app)
            answers = at_once(*[lambda url=callback: query(browser.get(url))["code"]] * 6)
            (code,) = set(answers)
            assert len(provider.exchanges) == AuthorizationCode.objects.count() == visits
            assert site.accepts(ok(app.exchange(code)))
