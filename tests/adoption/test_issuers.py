"""An issuer for each customer, over shared tables."""

import jwt
import pytest
from django.core.checks import run_checks

from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.models import Client, TokenFamily
from tests.clients.keys import KEY, assertion
from tests.company.idp import Device, device_app, id_jag, redeem, trusted, verified_person
from tests.consent.front_ends import JWT, TheSites
from tests.support.http import App, Site, error, ok, query, visit
from tests.support.records import claims_of, command

PATTERN = "https://{customer}.site.test"
RED, BLUE = (PATTERN.format(customer=each) for each in ("red", "blue"))
SERVER = "/.well-known/oauth-authorization-server"


def site_at(url):
    site = Site()
    site.url = url
    site.http = site.session()
    return site


@pytest.fixture(autouse=True)
def _customers(site, configure, settings):
    settings.ALLOWED_HOSTS = [".site.test"]
    configure(
        ISSUER=PATTERN,
        RESOURCES=[f"{PATTERN}/mcp", "https://site.test/teams/{customer}/mcp"],
        CAN_AUTHORIZE=lambda params: True,
        OPENID_CLAIMS=verified_person,
        DEVICE_FLOW=True,
        TRUSTED_ISSUERS={"corp": trusted()},
    )


@pytest.fixture
def red():
    return site_at(RED).app()


def at_blue(app):
    return App(site_at(BLUE), app.client_id, app.secret)


def test_everything_stays_on_the_customers_host(red, user):
    server = ok(red.site.http.get(SERVER))
    urls = [value for value in server.values() if str(value).startswith("https://")]
    assert (server["issuer"], all(each.startswith(RED) for each in urls)) == (RED, True)
    for url in (RED + "/.well-known/{}/mcp", "https://site.test/.well-known/{}/teams/red/mcp"):
        document = ok(red.site.http.get(url.format("oauth-protected-resource")))
        assert document["authorization_servers"] == [RED]
    assert "red.site.test" in red.visit(user).text
    answer = query(red.site.browser(user).approve(red.authorize_url(scope="openid read")))
    tokens = ok(red.exchange(answer["code"]))
    id_token = jwt.decode(tokens["id_token"], options={"verify_signature": False})
    assert answer["iss"] == claims_of(tokens)["iss"] == id_token["iss"] == RED
    assert ok(red.site.call(tokens))["params"] == {"customer": "red"}


@pytest.mark.parametrize("host", ["site.test", "a.red.site.test"])
def test_another_host_has_no_issuer(red, host):
    other = site_at(f"https://{host}")
    assert other.http.get(SERVER).status_code == 404
    assert other.register().status_code == other.http.get(red.authorize_url()).status_code == 421
    assert other.http.get("/oauth/api/connections").status_code == 421
    assert other.call("any", "https://site.test/teams/Not.A.Label/mcp").status_code == 421


def test_codes_and_tokens_are_nothing_at_another(red, user):
    blue, code = at_blue(red), red.code(user, scope="openid read")
    assert query(blue.visit(user, resource=f"{RED}/mcp"))["error"] == "invalid_target"
    assert error(blue.exchange(code)) == (400, "invalid_grant")
    first = ok(red.exchange(code))
    tokens = ok(red.refresh(first))
    for attempt in (blue.exchange(code), blue.refresh(first), blue.refresh(tokens)):
        assert error(attempt) == (400, "invalid_grant")  # And none of them counts as a replay.
    ok(blue.revoke(tokens["refresh_token"]))
    made = command("mcp_clients", "setup", "--introspect", f"--resource={PATTERN}/mcp", "--json")
    for app, is_own in ((blue, False), (red, True)):
        server = App(app.site, made["client_id"], made["client_secret"])
        assert (
            ok(server.post("/oauth/introspect", token=tokens["access_token"]))["active"] is is_own
        )
        assert app.site.accepts(tokens) is app.site.accepts(tokens, "/oauth/userinfo") is is_own
        assert ("Test app" in app.site.browser(user).get("/oauth/connections").text) is is_own


def test_nor_when_only_one_customer_is_listed(red, user, configure):
    tokens = red.connect(user)
    configure(RESOURCES=[f"{RED}/mcp"])
    assert [each.site.call(tokens).status_code for each in (red, at_blue(red))] == [200, 421]
    configure(RESOURCES=[f"{BLUE}/mcp"])
    assert "Test app" not in site_at(BLUE).browser(user).get("/oauth/connections").text


def test_nor_is_a_device_code(user):
    device = Device(device_app(site_at(RED)))
    assert device.link.startswith(RED)
    assert site_at(BLUE).browser(user).get(device.link.replace(RED, BLUE)).status_code == 400
    device.answer(user)
    form = {"grant_type": DEVICE_CODE, "device_code": device.codes["device_code"]}
    assert error(at_blue(device.app).post("/oauth/token", **form)) == (400, "invalid_grant")
    ok(device.poll())


def test_nor_an_assertion(red, user):
    blue = at_blue(red)
    for jag, form in ((RED, {}), (BLUE, {"resource": f"{RED}/mcp"})):
        assert redeem(blue, id_jag(red, user, aud=jag), **form).status_code == 400
    assert ok(redeem(red, id_jag(red, user, aud=RED)))["resource"] == f"{RED}/mcp"


def test_nor_a_client_assertion(user):
    red = site_at(RED).app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
    for aud in (RED, f"{RED}/oauth/token"):
        assert error(at_blue(red).revoke("any", **assertion(red, aud=aud))) == (
            401,
            "invalid_client",
        )
        ok(red.revoke("any", **assertion(red, aud=aud)))


def test_a_service_gets_tokens_only_where_it_asks():
    made = command(
        "mcp_clients", "setup", "--client-credentials", f"--resource={RED}/mcp", "--json"
    )
    red, grant = App(site_at(RED), made["client_id"], made["client_secret"]), "client_credentials"
    for form in ({}, {"resource": f"{RED}/mcp"}):
        assert at_blue(red).post("/oauth/token", grant_type=grant, **form).status_code == 400
    Client.objects.update(allowed_resources=[f"{PATTERN}/mcp"])
    assert claims_of(ok(red.post("/oauth/token", grant_type=grant)))["aud"] == f"{RED}/mcp"


@pytest.mark.django_db(transaction=True)
def test_a_provider_comes_back_to_the_customers_host(red, user, configure, provider):
    resources = [{"URL": f"{PATTERN}/mcp", "UPSTREAM": "acme"}]
    configure(UPSTREAMS={"acme": provider.settings()}, RESOURCES=resources)
    browser = red.site.browser(user)
    callback = visit(browser.approve(red.authorize_url())).headers["Location"]
    assert callback.startswith(f"{RED}/oauth/callback")
    tokens = ok(red.exchange(query(browser.get(callback))["code"]))
    assert ok(red.site.call(tokens, "/mcp/upstream"))["token"]


def test_the_sites_own_page(red, user, configure, settings):
    configure(CONSENT_URL="https://app.site.test/{customer}/consent")
    settings.REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": [JWT]}
    location = red.visit(None).headers["Location"]
    assert location.startswith("https://app.site.test/red/consent?request=")
    path, answer = f"consent/{query(location)['request']}", {"json": {"allow": True}}
    at_red, elsewhere = TheSites(red.site, user), TheSites(site_at(BLUE), user)
    assert elsewhere.api("POST", path, **answer).status_code == 404
    ok(red.exchange(query(ok(at_red.api("POST", path, **answer))["redirect_to"])["code"]))
    assert ok(elsewhere.api("GET", "connections"))["results"] == []
    assert elsewhere.api("DELETE", f"connections/{TokenFamily.objects.get().pk}").status_code == 404


@pytest.mark.usefixtures("plain_urls")
@pytest.mark.parametrize(
    ("changes", "is_valid"),
    [
        ({"RESOURCES": [f"{PATTERN}/mcp", f"{RED}/mcp"]}, True),
        ({"RESOURCES": ["https://mcp.acme.test/mcp"]}, False),
        ({"RESOURCES": ["https://{other}.site.test/mcp"]}, False),
        ({"ISSUER": "https://site.test/{customer}"}, False),
        ({"ISSUER": "https://{customer}.com"}, False),
        ({"TRUSTED_ISSUERS": {"corp": trusted(ISSUER=BLUE)}}, False),
    ],
)
def test_the_settings(configure, changes, is_valid):
    configure(**changes)
    found = run_checks(tags=["mcp_oauth"], include_deployment_checks=True)
    assert any(each.is_serious() for each in found) is not is_valid
