"""What consent does, whichever page asks."""

import pytest
from django.shortcuts import redirect

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuditEvent, AuthorizationCode, Client
from tests.adoption.test_context import Choose, is_member
from tests.company.idp import Device, device_app, verified_person
from tests.company.test_openid import id_claims
from tests.support.http import CALLBACK, ISSUER, error, ok, query, visit
from tests.support.records import last_refusal


def redeem(app, location):
    return ok(app.exchange(query(location)["code"]))


def test_allowing(front, site, app, user):
    state = ' é&="<>\r\n+ '
    front.open(app.authorize_url(state=state, resource=f"{ISSUER}/other"))
    for text in ("Test app", "app.test", f"{ISSUER}/other", user.username, "Read your notes"):
        assert text in front.text
    location = front.answer()
    assert location.startswith(f"{CALLBACK}?")
    assert (query(location)["state"], query(location)["iss"]) == (state, ISSUER)
    assert ok(site.call(redeem(app, location), "/other/echo"))["user"] == user.username
    assert AuditEvent.objects.get(kind="consent").user == user


def test_denying(front, app):
    answer = query(front.open(app.authorize_url()).answer(allow=False))
    assert (answer["error"], answer["state"], answer["iss"]) == ("access_denied", "xyz", ISSUER)
    assert (last_refusal(), AuthorizationCode.objects.count()) == ("user_denied", 0)


def test_choosing_scopes(front, app):
    Client.objects.update(allowed_scopes=["read", "write"])
    front.open(app.authorize_url(scope="read"))
    assert front.boxes == {"read": True, "write": False}
    assert "Tick at least one" in front.answer(scopes=[])
    assert "Tick at least one" in front.answer(scopes=["admin"])
    assert redeem(app, front.answer(scopes=["write", "admin"]))["scope"] == "write"


def test_a_lacking_scope_comes_ticked(front, site, app):
    tokens = redeem(app, front.open(app.authorize_url()).answer())
    assert site.call(tokens, "/mcp/write").status_code == 403
    assert front.open(app.authorize_url()).boxes == {"read": True, "write": True, "admin": False}


def test_can_authorize(front, app, configure):
    configure(CAN_AUTHORIZE=lambda scopes: "admin" not in scopes)
    front.open(app.authorize_url(scope="read admin"))
    assert front.boxes == {"read": True, "write": False}
    assert query(front.answer(scopes=["admin"]))["error"] == "access_denied"
    assert query(front.open(app.authorize_url(scope="admin")).sent_to)["error"] == "access_denied"
    assert not AuthorizationCode.objects.exists()


def test_can_consent(front, app, user, configure):
    front.open(app.authorize_url())
    configure(CAN_CONSENT=lambda request: request.user != user)
    assert query(front.answer())["error"] == "access_denied"
    configure(CAN_CONSENT=lambda: redirect("/second-factor"))
    after_post, after_get = front.answer(), front.open(app.authorize_url()).sent_to
    assert after_post == after_get and after_get.removeprefix(ISSUER) == "/second-factor"
    assert (last_refusal(), AuthorizationCode.objects.count()) == ("session_not_trusted", 0)


def test_the_sites_form(front, site, app, user, configure):
    configure(CONSENT_FORM=Choose, CAN_AUTHORIZE=is_member)
    acme = user.groups.create(name="<Acme>")
    assert "<Acme>" in front.open(app.authorize_url()).text
    assert "is required" in front.answer()
    assert "valid choice" in front.answer(organisation=acme.pk + 1)
    tokens = redeem(app, front.answer(organisation=acme.pk))
    assert ok(site.call(tokens))["context"]["organisation"] == acme.pk


def test_a_client_that_is_disabled_meanwhile(front, app):
    front.open(app.authorize_url())
    Client.objects.update(disabled=True)
    assert "client_disabled" in front.answer()


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("mishap", [None, "another browser", "revoked", "inactive"])
def test_a_provider(front, site, app, user, use_provider, mishap):
    at_provider = front.open(app.authorize_url()).answer()
    callback = visit(at_provider).headers["Location"]
    if mishap == "revoked":
        revoke_connections(user=user)
    type(user).objects.update(is_active=mishap != "inactive")
    back = (site.browser(user) if mishap == "another browser" else front.browser).get(callback)
    if mishap:
        assert "code=" not in back.headers.get("Location", "")
    else:
        assert ok(site.call(redeem(app, back), "/mcp/upstream"))["token"]


@pytest.mark.parametrize("allow", [True, False])
def test_a_device(front, site, user, configure, allow):
    configure(DEVICE_FLOW=True)
    device = Device(device_app(site))
    assert front.browser.get("/oauth/device?user_code=BBBB-BBBB").status_code == 400
    assert device.codes["user_code"] in front.open(device.link).text
    assert ("is connected" if allow else "was not connected") in front.answer(allow)
    if allow:
        assert ok(site.call(ok(device.poll())))["user"] == user.username
    else:
        assert error(device.poll()) == (400, "access_denied")


@pytest.mark.parametrize("wish", [{"prompt": "login"}, {"max_age": "60"}, {"max_age": "0"}])
def test_openid_connect_asks_for_a_new_login(front, app, configure, advance, wish):
    configure(OPENID_CLAIMS=verified_person)
    front.log_in()
    assert query(front.browser.get(app.authorize_url(prompt="none")))["error"] == "consent_required"
    advance(seconds=30)
    location = front.open(app.authorize_url(scope="openid read", nonce="n", max_age="60")).answer()
    claims = id_claims(app, redeem(app, location))
    assert (claims["nonce"], claims["iat"] - claims["auth_time"]) == ("n", 30)
    advance(seconds=31)
    assert "login" in front.open(app.authorize_url(scope="openid read", **wish)).sent_to
