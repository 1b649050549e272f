"""Staff cannot give themselves what CAN_AUTHORIZE refuses them."""

import re

import pytest
from django.core.management import CommandError

from mcp_oauth.models import Client, TokenFamily
from tests.console.conftest import ADMIN
from tests.support.factories import staff
from tests.support.http import ISSUER, App, error, ok
from tests.support.records import command


@pytest.fixture(autouse=True)
def only_superusers_get_admin(site, configure):
    def hook(*, user, client, resource, scopes):
        assert client.is_operator_made != client.client_id.startswith("api-key:")
        return "admin" not in scopes or user.is_superuser

    configure(CAN_AUTHORIZE=hook)


def secret_on(page):
    found = re.search(r'id="secret">([^<]+)<', page.text)
    return found and found[1]


def test_api_keys(site):
    clerk = staff("create_api_key")
    browser = site.browser(clerk)
    form = browser.get(f"{ADMIN}/tokenfamily/api-key/")
    fields = {"name": "k", "user": clerk.username, "resource": f"{ISSUER}/mcp"}
    assert "CAN_AUTHORIZE does not let" in browser.submit(form, scopes="admin", **fields).text
    with pytest.raises(CommandError, match="CAN_AUTHORIZE"):
        command("mcp_api_keys", "create", "--name=k", f"--user={clerk.username}", "--scope=admin")
    assert not TokenFamily.objects.exists()
    assert site.accepts(secret_on(browser.submit(form, scopes="write", **fields)))


def test_a_client_of_staff_acts_as_its_maker(site):
    clerk = staff("add_client")
    browser = site.browser(clerk)
    fields = {"name": "x", "client_id": "mine", "auth_method": "client_secret_post"}
    fields |= {"grant_types": "client_credentials", "user": "", "can_introspect": "on"}
    app = App(
        site, "mine", secret_on(browser.submit(browser.get(f"{ADMIN}/client/add/"), **fields))
    )
    refused = app.post("/oauth/token", grant_type="client_credentials", scope="admin")
    assert error(refused) == (400, "invalid_grant")
    tokens = ok(app.post("/oauth/token", grant_type="client_credentials", scope="write"))
    assert ok(site.call(tokens))["user"] == clerk.username
    assert not Client.objects.get().can_introspect


@pytest.mark.parametrize("power", ["--client-credentials", "--introspect"])
def test_only_a_superuser_reaches_a_client_with_no_user(site, superuser, power):
    command("mcp_clients", "setup", power, "--resource", f"{ISSUER}/mcp")
    url = f"{ADMIN}/client/{Client.objects.get().pk}"
    clerk = site.browser(staff("change_client"))
    assert clerk.get(f"{url}/rotate-secret/").status_code == 404
    assert clerk.submit(clerk.get(f"{url}/change/"), name="mine now").status_code == 403
    assert site.browser(superuser).get(f"{url}/rotate-secret/").status_code == 200


@pytest.mark.parametrize(
    ("hook", "is_made"),
    [(lambda user, **kwargs: True, False), (lambda user, context: True, True)],
    ids=["kwargs", "named"],
)
def test_a_context_needs_a_hook_that_names_it(site, configure, hook, is_made):
    configure(CAN_AUTHORIZE=hook)
    browser = site.browser(clerk := staff("create_api_key"))
    fields = {"name": "k", "user": clerk.username, "resource": f"{ISSUER}/mcp"}
    form = browser.get(f"{ADMIN}/tokenfamily/api-key/")
    page = browser.submit(form, context='{"organisation": 999}', **fields)
    assert ("ask a superuser" in page.text, TokenFamily.objects.exists()) == (not is_made, is_made)
