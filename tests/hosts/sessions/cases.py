"""Run by tests/ecosystem/test_hosts.py, under tests.hosts.sessions.settings."""

import httpx2
import pytest
from django_otp.plugins.otp_static.models import StaticDevice

from mcp_oauth.models import AuditEvent, AuthorizationCode, TokenFamily
from tests.company.idp import Device, device_app
from tests.console.conftest import ADMIN
from tests.support.factories import staff
from tests.support.http import ISSUER, query
from tests.support.records import last_refusal


@pytest.fixture
def user(site, configure):
    configure(DEVICE_FLOW=True)
    return staff("create_api_key")


def post(browser, url, **form):
    browser.http.cookies.set("csrftoken", token := "t" * 32, domain="site.test")
    form["csrfmiddlewaretoken"] = token
    return browser.http.post(url, data=form, headers={"Origin": ISSUER})


def by_consent(site, browser, user):
    return post(browser, site.app().authorize_url(), allow="1")


def for_a_device(site, browser, user):
    return post(browser, Device(device_app(site)).link, allow="1")


def as_an_api_key(site, browser, user):
    fields = {"name": "k", "user": user.username, "resource": f"{ISSUER}/mcp"}
    return post(browser, f"{ADMIN}/tokenfamily/api-key/", **fields)


def is_granted():
    return AuthorizationCode.objects.exists() or TokenFamily.objects.exists()


each_way = pytest.mark.parametrize("grant", [by_consent, for_a_device, as_an_api_key])
IMPERSONATIONS = {
    "hijack": lambda browser, pk: post(browser, "/hijack/acquire/", user_pk=pk),
    "impersonate": lambda browser, pk: browser.get(f"/impersonate/{pk}/"),
    "loginas": lambda browser, pk: post(browser, f"/loginas/login/user/{pk}/"),
    "su": lambda browser, pk: post(browser, f"/su/{pk}/"),
}


@each_way
def test_a_user_with_no_second_factor_is_not_held_up(site, user, grant):
    StaticDevice.objects.create(user=user, confirmed=False)
    grant(site, site.browser(user), user)
    assert is_granted()


@each_way
def test_a_password_alone_is_not_enough(site, user, grant):
    device, browser = StaticDevice.objects.create(user=user), site.browser(user)
    device.token_set.create(token="code")
    away = grant(site, browser, user).headers["Location"]
    assert (away.partition("?")[0], is_granted()) == ("/second-factor/", False)
    assert last_refusal() == "session_not_trusted"
    back = post(browser, away, otp_token="code", otp_device=device.persistent_id)
    assert back.headers["Location"] == query(away)["next"]
    grant(site, browser, user)
    assert is_granted()


@each_way
@pytest.mark.parametrize("package", IMPERSONATIONS)
@pytest.mark.parametrize("is_permitted", [False, True])
def test_an_impersonation(site, user, superuser, configure, grant, package, is_permitted):
    configure(CAN_CONSENT=(lambda: True) if is_permitted else None)
    browser = site.browser(superuser)
    assert IMPERSONATIONS[package](browser, user.pk).status_code == 302
    grant(site, browser, user)
    assert is_granted() == is_permitted
    event = AuditEvent.objects.get(detail__endswith=f"Impersonated by {superuser.username}.")
    assert (event.user, event.kind == "refusal") == (user, not is_permitted)


def test_the_impersonator_is_named_after_a_provider(site, user, superuser, configure, use_provider):
    configure(CAN_CONSENT=lambda: True)
    browser = site.browser(superuser)
    IMPERSONATIONS["hijack"](browser, user.pk)
    away = by_consent(site, browser, user).headers["Location"]
    browser.get(httpx2.get(away, trust_env=False).headers["Location"])
    assert superuser.username in AuditEvent.objects.get(kind="consent").detail


@each_way
@pytest.mark.parametrize("hook", [lambda: "yes", lambda: None, lambda: 1 / 0])
def test_only_true_permits(site, user, configure, grant, hook):
    configure(CAN_CONSENT=hook)
    assert grant(site, site.browser(user), user).status_code != 500
    assert not is_granted()


def test_what_the_hook_is_given(site, app, user, configure):
    seen = {}
    configure(CAN_CONSENT=lambda **given: seen.update(given))
    assert query(app.visit(user))["error"] == "access_denied"
    assert (seen["request"].path, seen["user"]) == ("/oauth/authorize", user)
    assert (seen["client"].client_id, seen["resource"]) == (app.client_id, f"{ISSUER}/mcp")
