"""Run by tests/ecosystem/test_hosts.py, under tests.hosts.settings."""

import re
from datetime import date, datetime
from uuid import uuid4

import pytest
from django.apps import apps
from django.conf import settings
from django.contrib.auth.hashers import make_password
from django.core.checks import run_checks
from oauth2_provider.models import AccessToken

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import Client, Token
from mcp_oauth.testing import token_for
from tests.hosts.people.models import Application, Employee, Person
from tests.support.http import App, Site, error, ok, query
from tests.support.records import claims_of, command, family_of
from tests.upstream.conftest import link
from tests.upstream.provider import Provider

BASE = "https://site.test/app"


@pytest.fixture
def site(db):
    return Site(prefix="/app")


@pytest.fixture
def user(db):
    return Person.objects.create(email="person@site.test", password=make_password("secret"))


def test_checks_and_migrations(db):
    assert run_checks() == []
    assert "No changes" in command("makemigrations", "mcp_oauth", "--check", "--dry-run")


def test_discovery_under_the_prefix(site):
    challenge = site.http.post("/mcp/echo").headers["WWW-Authenticate"]
    resource = ok(site.http.get(re.search(r'resource_metadata="([^"]+)"', challenge)[1]))
    assert (resource["resource"], resource["authorization_servers"]) == (f"{BASE}/mcp", [BASE])
    server = ok(site.http.get("https://site.test/.well-known/oauth-authorization-server/app"))
    assert server["token_endpoint"] == f"{BASE}/oauth/token"
    assert ok(site.http.get(server["jwks_uri"]))["keys"]


def test_a_connections_life(site, app, user, advance):
    location = site.browser().approve(app.authorize_url(), user.email, "secret")
    tokens = ok(app.exchange(query(location)["code"]))
    assert claims_of(tokens)["sub"] == ok(site.call(tokens, "/mcp/async"))["user"] == str(user.pk)
    assert claims_of(tokens)["iat"] == int(datetime.now().timestamp())
    assert "Test app" in site.browser(user).get("/oauth/connections").text
    advance(minutes=31)
    assert site.accepts(site.call(tokens).headers["X-New-Access-Token"])
    new = ok(app.refresh(tokens))
    assert ok(app.refresh(tokens))["refresh_token"] == new["refresh_token"]
    Person.objects.update(left_on=date.today())
    assert not site.accepts(new)
    Person.objects.update(left_on=None)
    advance(seconds=11)
    assert error(app.refresh(tokens)) == (400, "invalid_grant")
    assert not site.accepts(new)


def test_a_provider_as_the_login(site, app, configure):
    with Provider() as provider:
        upstreams = {"acme": provider.settings(SIGN_IN=True, ADMIT=lambda **asked: True)}
        configure(UPSTREAMS=upstreams, RESOURCES=[{"URL": f"{BASE}/mcp", "UPSTREAM": "acme"}])
        assert ok(site.call(link(app, None)))["email"].endswith("@upstream.invalid")


@pytest.mark.django_db(transaction=True)
def test_the_hosts_own_oauth_is_untouched(site, user, advance):
    def theirs():
        labels = ("oauth2_provider", "people")
        models = [m for m in apps.get_models() if m._meta.app_label in labels and m is not Person]
        return [list(model.objects.values()) for model in models]

    own = Application.objects.create(client_id="own", client_type="public")
    AccessToken.objects.create(token="theirs", application=own, user=user, expires=datetime.now())
    AccessToken.objects.create(
        token="live", application=own, user=user, expires=datetime(2200, 1, 1)
    )
    before = theirs()
    command("migrate", "mcp_oauth", "zero")
    command("migrate")
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens = app.connect(user)
    assert app.post("/o/token/", grant_type="client_credentials").status_code == 401
    assert not site.accepts("live")
    assert App(site, "own").visit(user).status_code == 400
    app.revoke(tokens["refresh_token"])
    advance(days=90)
    command("reap_tokens")
    assert theirs() == before


@pytest.mark.skipif(not settings.HAS_ADMIN, reason="this host has no admin")
@pytest.mark.parametrize("delete", ["user", "client"])
def test_a_custom_admin_site(site, app, user, tokens, delete):
    root = Person.objects.create(email="root@site.test", is_staff=True, is_superuser=True)
    browser, family = site.browser(root), f"tokenfamily/{family_of(tokens).pk}"
    for page in ("overview/", "tokenfamily/?q=person", f"{family}/change/", "token/", "client/"):
        response = browser.get(f"/office/mcp_oauth/{page}")
        assert response.status_code == 200
        assert "/admin/mcp_oauth" not in response.text
    browser.submit(browser.get(f"/office/mcp_oauth/{family}/revoke/"))
    assert not site.accepts(tokens)
    paths = {
        "user": f"people/person/{user.pk}",
        "client": f"mcp_oauth/client/{Client.objects.get().pk}",
    }
    assert browser.submit(browser.get(f"/office/{paths[delete]}/delete/")).status_code == 302
    assert not Token.objects.exists()


def test_endings_find_a_user_by_any_form_of_key(site, user):
    employee = Employee.objects.create(email="child@site.test", number=7, password="old")
    as_text = Person.objects.create(email="text@site.test", uuid=str(uuid4()), password="old")
    bystander = token_for(user)
    for each in (employee, as_text):
        tokens = [token_for(Person.objects.get(email=each.email)) for _ in range(2)]
        each.save()
        assert site.accepts(tokens[0])
        each.set_password("new")
        each.save()
        assert not site.accepts(tokens[1])
        token_for(Person.objects.get(email=each.email))
        assert revoke_connections(user=each) == 1
    assert site.accepts(bystander)
