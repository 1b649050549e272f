"""The device grant."""

import re

import httpx2
import pytest

from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuditEvent, Client, DeviceCode
from tests.adoption.test_context import Choose
from tests.clients.keys import document_app
from tests.company.idp import Device, device_app, verified_person
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, Site, error, ok, visit
from tests.support.records import command, database_dump, family_of, last_refusal

PENDING, WRONG = (400, "authorization_pending"), "/oauth/device?user_code=BBBB-BBBB"


@pytest.fixture(autouse=True)
def _devices(site, configure):
    configure(DEVICE_FLOW=True)


@pytest.fixture
def device(site):
    return Device(device_app(site))


def test_it_is_served_and_advertised_only_when_on(site, device, configure):
    metadata = "/.well-known/oauth-authorization-server"
    document = ok(site.http.get(metadata))
    assert document["device_authorization_endpoint"] == f"{ISSUER}/oauth/device_authorization"
    assert DEVICE_CODE in document["grant_types_supported"]
    configure(DEVICE_FLOW=False)
    assert "device" not in site.http.get(metadata).text
    assert site.http.get("/oauth/device").status_code == 404
    assert device.app.post("/oauth/device_authorization").status_code == 404
    assert error(device.poll()) == (400, "unsupported_grant_type")
    assert error(site.register(grant_types=[DEVICE_CODE])) == (400, "invalid_client_metadata")


def test_the_whole_flow(site, user):
    app, resource = device_app(site), f"{ISSUER}/other"
    device = Device(app, resource=resource, scope="read write")
    user_code = device.codes["user_code"]
    assert re.fullmatch("[B-Z]{4}-[B-Z]{4}", user_code)
    assert error(device.poll()) == PENDING
    assert "login" in site.browser().get(device.link).headers["Location"]

    browser = site.browser(user)
    assert 'name="user_code"' in browser.get(device.codes["verification_uri"]).text
    typed = " " + user_code.lower().replace("-", " ")
    page = browser.get("/oauth/device", params={"user_code": typed})
    assert user_code in page.text
    assert "If someone sent you this code" in page.text
    assert "is connected" in browser.submit(page, allow="ticked", grant=["write"]).text
    assert error(device.poll(resource=f"{ISSUER}/mcp")) == (400, "invalid_target")
    tokens = ok(device.poll(resource=resource))

    assert error(device.poll()) == (400, "invalid_grant")
    assert browser.get(device.link).status_code == 400
    tokens = ok(app.refresh(tokens))
    assert ok(site.call(tokens, "/other/echo"))["scopes"] == ["write"]
    assert family_of(tokens).grant == "device_code"
    for secret in (device.codes["device_code"], user_code, user_code.replace("-", "")):
        assert secret not in database_dump()


def test_only_a_posted_form_approves(site, user, device):
    browser = site.browser(user)
    assert 'name="allow"' in browser.get(f"{device.link}&allow=1").text
    assert browser.http.post(device.link, data={"allow": "1"}).status_code == 403
    assert error(device.poll()) == PENDING


def test_an_eager_device_is_slowed_down(device, advance):
    answers = []
    for pause in (0, 5, 1, 5, 15, 15):
        advance(seconds=pause)
        answers.append(device.poll().json()["error"] == "slow_down")
    assert answers == [False, False, True, True, False, False]
    assert not AuditEvent.objects.filter(kind="refusal").exists()


def test_denial_is_final(site, user, device):
    other = site.browser(UserFactory())
    open_page = other.get(device.link)
    assert "was not connected" in device.answer(user, deny="1").text
    assert other.submit(open_page, allow="1").status_code == 400
    assert error(device.poll()) == (400, "access_denied")


def test_expiry(site, user, device, advance):
    approved = Device(device.app)
    advance(seconds=599)
    approved.answer(user)
    advance(seconds=1)
    assert error(device.poll()) == (400, "expired_token")
    assert site.browser(user).get(device.link).status_code == 400
    command("reap_tokens")
    assert DeviceCode.objects.count() == 1
    assert site.accepts(ok(approved.poll()))


def test_a_code_is_for_its_own_client_and_grant(site, user):
    app = site.app(grant_types=["authorization_code", DEVICE_CODE])
    device = Device(app)
    device.answer(user)
    assert error(device.poll(client_id=device_app(site).client_id)) == (400, "invalid_grant")
    assert error(app.exchange(device.codes["device_code"])) == (400, "invalid_grant")
    assert error(device.poll(device_code=app.code(user))) == (400, "invalid_grant")
    assert site.accepts(ok(device.poll()))


def test_which_clients_may_ask(site, app, fetcher, device):
    assert error(app.post("/oauth/device_authorization")) == (400, "unauthorized_client")
    made = command("mcp_clients", "setup", "--device", "--json")
    assert App(site, made["client_id"]).post("/oauth/device_authorization").status_code == 401
    published = document_app(site, fetcher, grant_types=[DEVICE_CODE], redirect_uris=[])
    for each in (App(site, made["client_id"], made["client_secret"]), published):
        assert error(Device(each).poll()) == PENDING
    Client.objects.update(disabled=True)
    assert site.browser(UserFactory()).get(device.link).status_code == 400


def test_guesses_are_limited_by_user(site, user, device, advance):
    for _ in range(8):
        assert site.browser(user).get(device.link).status_code == 200
    statuses = [Site(address=f"10.0.0.{n}").browser(user).get(WRONG).status_code for n in range(6)]
    assert statuses == [400] * 5 + [429]
    assert site.browser(user).get(device.link).status_code == 429
    advance(minutes=10)
    assert site.browser(user).get(Device(device.app).link).status_code == 200


def test_guesses_are_limited_by_address(site, device, use_provider):
    use_provider(SIGN_IN=True, ADMIT=lambda: True)
    assert [site.http.get(WRONG).status_code for _ in range(21)] == [400] * 20 + [429]
    assert Site(address="10.0.0.1").http.get(device.link).status_code == 200
    needs_our_login = Device(device.app, resource=f"{ISSUER}/other")
    assert Site(address="10.0.0.1").http.get(needs_our_login.link).status_code == 302


def test_the_site_decides_too(site, user, device, configure):
    withdrawn = Device(device.app)
    withdrawn.answer(user)
    revoke_connections(user=user)
    assert error(withdrawn.poll()) == (400, "access_denied")
    configure(CAN_AUTHORIZE=lambda: 1 / 0)
    assert site.browser(user).get(device.link).status_code == 503
    configure(CAN_AUTHORIZE=lambda: False)
    assert "does not let this user" in site.browser(user).get(device.link).text
    assert last_refusal() == "not_permitted"
    assert error(device.poll()) == PENDING  # The link may have been opened in the wrong account.
    configure(CAN_AUTHORIZE=None)
    browser = site.browser(user)
    page = browser.get(device.link)
    configure(CAN_AUTHORIZE=lambda: False)
    browser.submit(page, allow="1")
    assert error(device.poll()) == (400, "access_denied")


def test_a_try_that_is_turned_away_is_no_guess(site, user, device):
    for _colleague in range(4):
        browser = site.browser(UserFactory())
        assert [browser.get(WRONG).status_code for _ in range(5)] == [400] * 5
    at_work = site.browser(user)
    assert {at_work.get(device.link).status_code for _ in range(6)} == {429}
    assert Site(address="192.0.2.7").browser(user).get(device.link).status_code == 200


def test_the_sites_form_and_an_id_token(site, user, configure):
    configure(CONSENT_FORM=Choose, OPENID_CLAIMS=verified_person)
    group, device = user.groups.create(name="Acme"), Device(device_app(site), scope="openid")
    assert "This field is required" in device.answer(user).text
    device.answer(user, allow="1", organisation=group.pk)
    tokens = ok(device.poll())
    assert ok(site.call(tokens))["context"]["organisation"] == group.pk
    assert tokens["id_token"]


@pytest.mark.parametrize("sign_in", [{}, {"SIGN_IN": True, "ADMIT": lambda: True}])
def test_with_a_provider(site, user, device, use_provider, sign_in):
    use_provider(**sign_in)
    browser = site.browser(None if sign_in else user)
    back = visit(browser.approve(device.link)).headers["Location"]
    assert error(device.poll()) == PENDING
    assert "is connected" in browser.get(back).text
    assert ok(site.call(ok(device.poll()), "/mcp/upstream"))["token"] == "upstream-access-1"

    declined = Device(device.app)
    state = httpx2.URL(browser.approve(declined.link)).params["state"]
    browser.get("/oauth/callback", params={"state": state, "error": "access_denied"})
    assert error(declined.poll()) == (400, "access_denied")


def test_the_first_of_two_approvals_stands(site, user, device, use_provider):
    browsers = [site.browser(user), site.browser(UserFactory())]
    visits = [visit(each.approve(device.link)) for each in browsers]
    pages = [b.get(v.headers["Location"]) for b, v in zip(browsers, visits, strict=True)]
    assert [page.status_code for page in pages] == [200, 400]
    assert family_of(ok(device.poll())).user == user
