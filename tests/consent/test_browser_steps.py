"""Each step can be repeated, and one that fails says why."""

import secrets

import pytest
from django.core.checks import run_checks

from mcp_oauth.models import AuditEvent
from tests.company.idp import Device, device_app, verified_person
from tests.support.factories import PASSWORD, UserFactory
from tests.support.http import CALLBACK, ISSUER, ok, query
from tests.support.records import database_dump, last_refusal


def test_allowing_twice(front, site, app):
    front.open(app.authorize_url()).answer()
    assert site.accepts(ok(app.exchange(query(front.answer())["code"])))


@pytest.mark.parametrize("allow", [True, False])
def test_answering_a_device_twice(front, site, configure, allow):
    configure(DEVICE_FLOW=True)
    device = Device(device_app(site))
    other = type(front)(site, UserFactory()).open(device.link)
    front.open(device.link).answer(allow)
    assert ("is connected" if allow else "was not connected") in front.answer(allow)
    assert "is connected" not in other.answer()
    assert device.poll().status_code == (200 if allow else 400)


def test_disconnecting_twice(site, user, tokens):
    browser = site.browser(user)
    page = browser.get("/oauth/connections")
    chosen = page.text.split('name="disconnect" value="')[1][:36]
    assert [browser.submit(page, disconnect=chosen).status_code for _ in range(2)] == [302, 302]


@pytest.mark.parametrize(
    ("cookie", "origin", "words"),
    [
        ("", ISSUER, "No cookie"),
        ("c" * 32, ISSUER, "not fit"),
        ("", "http://site.test", "came from"),
    ],
)
def test_a_failed_csrf_check_leaves_a_reason(site, app, user, cookie, origin, words):
    http = site.browser(user).http
    if cookie:
        http.cookies.set("csrftoken", cookie)
    form = {"allow": "1", "csrfmiddlewaretoken": "x" * 32}
    assert http.post(app.authorize_url(), data=form, headers={"Origin": origin}).status_code == 403
    assert words in AuditEvent.objects.get(reason="csrf_failed").detail


def test_a_long_request_survives_the_login_or_leaves_a_reason(site, app, user):
    browser, state = site.browser(), secrets.token_urlsafe(1600)
    login = browser.get(app.authorize_url(state=state), follow_redirects=True)
    short = browser.submit(login, username=user.username, password=PASSWORD).headers["Location"]
    for _twice in range(2):
        assert query(browser.approve(short))["state"] == state
    assert site.browser(user).get(short).status_code == 400
    assert app.visit(None, state=secrets.token_urlsafe(4000)).status_code == 400
    assert last_refusal() == "request_too_large"


@pytest.mark.parametrize(("login", "warns"), [("login", False), ("admin:login", True)])
def test_a_login_that_cuts_off_a_popup(settings, login, warns):
    settings.LOGIN_URL = login
    found = run_checks(tags=["mcp_oauth"], include_deployment_checks=True)
    assert ("mcp_oauth.W028" in [each.id for each in found]) is warns


def test_the_browser_sees_the_whole_uri_that_it_sent(app, user):
    sent = f"{CALLBACK}/Connector_8f3K2?tenant=A1"
    assert sent in app.visit(user, redirect_uri=sent).text
    assert "Connector_8f3K2" not in database_dump()
    assert "Call us" not in app.visit(user, redirect_uri="Call us on 555").text


def test_an_id_token_hint_admits_its_user_alone(front, site, app, configure, advance):
    configure(OPENID_CLAIMS=verified_person)
    code = query(front.open(app.authorize_url(scope="openid")).answer())["code"]
    url = app.authorize_url(scope="openid", id_token_hint=ok(app.exchange(code))["id_token"])
    advance(days=1)
    front.log_in()
    assert "code=" in front.open(url).answer()
    assert query(type(front)(site, UserFactory()).open(url).sent_to)["error"] == "login_required"
    bad = front.browser.get(app.authorize_url(id_token_hint="x"))
    assert "invalid_request" in bad.headers.get("Location", "") or bad.status_code == 400
