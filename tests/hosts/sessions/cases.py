"""Run by tests/ecosystem/test_hosts.py, under tests.hosts.sessions.settings."""

import pytest
from django_otp.plugins.otp_static.models import StaticDevice

from mcp_oauth.models import AuditEvent, AuthorizationCode, Client, TokenFamily
from tests.company.idp import Device, device_app
from tests.console.conftest import ADMIN
from tests.support.factories import staff
from tests.support.http import ISSUER, query, visit
from tests.support.records import last_refusal


@pytest.fixture
def user(site, configure):
    configure(DEVICE_FLOW=True)
    return staff("create_api_key", "add_client", "change_client")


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


def as_a_client(site, browser, user):
    fields = {"client_id": "robot", "auth_method": "client_secret_post"}
    return post(browser, f"{ADMIN}/client/add/", grant_types="client_credentials", **fields)


def is_granted():
    rows = (AuthorizationCode.objects, TokenFamily.objects, Client.objects.exclude(user=None))
    return any(each.exists() for each in rows)


each_way = pytest.mark.parametrize("grant", [by_consent, for_a_device, as_an_api_key, as_a_client])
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
    if is_permitted and grant is as_a_client:
        return
    event = AuditEvent.objects.get(detail__endswith=f"Impersonated by {superuser.username}.")
    assert (event.user, event.kind == "refusal") == (user, not is_permitted)


def test_the_impersonator_is_named_after_a_provider(site, user, superuser, configure, use_provider):
    configure(CAN_CONSENT=lambda: True)
    browser = site.browser(superuser)
    IMPERSONATIONS["hijack"](browser, user.pk)
    away = by_consent(site, browser, user).headers["Location"]
    browser.get(visit(away).headers["Location"])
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


def test_a_login_that_asks_for_no_second_factor_does_not_loop(site, app, user):
    StaticDevice.objects.create(user=user)
    browser = site.browser(user)
    back = query(browser.get(app.authorize_url()))["next"]
    assert query(browser.get(back))["error"] == "access_denied"


def test_no_impersonator_takes_over_a_client(site, user, superuser):
    as_a_client(site, site.browser(user), user)
    client, browser = Client.objects.get(), site.browser(superuser)
    IMPERSONATIONS["hijack"](browser, user.pk)
    for action in ("rotate-secret", "change"):
        url, version = f"{ADMIN}/client/{client.pk}/{action}/", client.updated.isoformat()
        assert post(browser, url, post="yes", version=version).status_code == 403


def test_the_name_outlasts_later_refusals_and_many_scopes(site, app, user, superuser, configure):
    browser = site.browser(superuser)
    IMPERSONATIONS["hijack"](browser, user.pk)
    browser.get(app.authorize_url())
    configure(CAN_CONSENT=lambda: False)
    app.visit(user)
    names = [f"a-rather-long-scope-{n}" for n in range(30)]
    configure(CAN_CONSENT=lambda: True, SCOPES=dict.fromkeys(names, "x"), DEFAULT_SCOPES=names)
    post(browser, app.authorize_url(), allow="1")
    named = AuditEvent.objects.filter(detail__contains=superuser.username)
    assert sorted(named.values_list("kind", flat=True)) == ["consent", "refusal"]
