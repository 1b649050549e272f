import re

import pytest
from django.contrib.admin.models import LogEntry

from mcp_oauth.models import AuditEvent, Client, SigningKey, Token, TokenFamily
from tests.console.conftest import ADMIN
from tests.support.factories import UserFactory, staff
from tests.support.http import CALLBACK, ISSUER, App, error, ok
from tests.support.records import command, database_dump, family_of, kid_of, row_of

VIEW = ("view_tokenfamily", "view_token", "view_client", "view_signingkey", "view_auditevent")
NEW_CLIENT = {
    "name": "Made here",
    "client_id": "made-here",
    "redirect_uris": CALLBACK,
    "auth_method": "client_secret_basic",
    "grant_types": "authorization_code",
}


def shown_secret(page):
    assert "no-store" in page.headers["Cache-Control"]
    return re.search(r'id="secret">([^<]+)<', page.text)[1]


@pytest.mark.parametrize(
    ("path", "survivors"),
    [
        ("token/{token}/revoke/", [False, True, True]),
        ("tokenfamily/{family}/revoke/", [False, True, True]),
        ("tokenfamily/{family}/revoke-user/", [False, False, True]),
        ("client/{client}/revoke/", [False, True, False]),
    ],
)
def test_revoking(site, app, user, tokens, path, survivors):
    everyone = [tokens, site.app().connect(user), app.connect(UserFactory())]
    row = row_of(tokens["access_token"])
    path = path.format(token=row.pk, family=row.family_id, client=row.application_id)
    browser = site.browser(staff(*VIEW, "revoke_tokenfamily"))
    question = browser.get(f"{ADMIN}/{path}?post=yes")
    assert site.accepts(tokens)
    assert browser.submit(question).status_code == 302
    assert [site.accepts(each) for each in everyone] == survivors
    assert LogEntry.objects.get().change_message.startswith("Revoked")


@pytest.mark.parametrize("across", ["0", "1"])
def test_revoking_a_selection(site, app, user, operator, across):
    everyone = [app.connect(user) for _ in range(3)]
    outside = app.connect(user, resource=f"{ISSUER}/other")
    chosen = {"_selected_action": [str(family_of(each).pk) for each in everyone[:2]]}
    listing = operator.get(f"{ADMIN}/tokenfamily/", params={"resource": f"{ISSUER}/mcp"})
    options = {"action": "revoke_selected", "index": "0", "select_across": across}
    question = operator.submit(listing, **options, **chosen)
    assert site.accepts(everyone[0])
    operator.submit(question)
    assert [site.accepts(each) for each in everyone] == [False, False, across == "0"]
    assert site.accepts(outside, "/other/echo")
    assert LogEntry.objects.count() == 2 + int(across)


def test_view_only_staff_can_change_nothing(site, user):
    tokens = site.app(token_endpoint_auth_method="client_secret_post").connect(user)
    browser = site.browser(staff(*VIEW))
    csrf = {"csrfmiddlewaretoken": browser.get("/admin/").cookies["csrftoken"], "post": "yes"}
    paths = ["signingkey/rotate/", "signingkey/rotate-now/", "tokenfamily/api-key/", "client/add/"]
    paths += [f"tokenfamily/{family_of(tokens).pk}/revoke-user/"]
    paths += [f"client/{Client.objects.get().pk}/rotate-secret/"]
    before = database_dump()
    for model in (TokenFamily, Token, Client, SigningKey):
        name, pk = model._meta.model_name, model.objects.first().pk
        paths += [f"{name}/{pk}/{verb}/" for verb in ("revoke", "change", "delete")]
        assert "/revoke" not in browser.get(f"{ADMIN}/{name}/{pk}/change/").text
        action = csrf | {"action": "revoke_selected", "_selected_action": str(pk)}
        browser.http.post(f"{ADMIN}/{name}/", data=action, headers={"Origin": ISSUER})
    for path in paths:
        response = browser.http.post(f"{ADMIN}/{path}", data=csrf, headers={"Origin": ISSUER})
        assert (response.status_code, "CSRF" in response.text) == (403, False), path
    assert database_dump() == before


def test_a_clients_life(site, user, operator):
    secret = shown_secret(operator.submit(operator.get(f"{ADMIN}/client/add/"), **NEW_CLIENT))
    app, url = App(site, "made-here", secret), f"{ADMIN}/client/{Client.objects.get().pk}"
    assert "self-declared" not in app.visit(user).text
    tokens = app.connect(user)

    question = operator.get(f"{url}/rotate-secret/")
    rotated = shown_secret(operator.submit(question))
    assert operator.submit(question).status_code == 302  # A reload does not rotate again.
    assert error(app.refresh(tokens)) == (401, "invalid_client")
    app.secret = rotated
    assert rotated not in database_dump()

    form = operator.get(f"{url}/change/")
    assert operator.submit(form, **NEW_CLIENT, access_token_seconds="99").status_code == 302
    tokens = ok(app.refresh(tokens))
    assert tokens["expires_in"] == 99
    operator.submit(operator.get(f"{url}/change/"), **NEW_CLIENT, disabled="on")
    assert not site.accepts(tokens)


def test_editing_a_self_registered_client_changes_only_policy(app, tokens, operator):
    form = operator.get(f"{ADMIN}/client/{Client.objects.get().pk}/change/")
    assert "Only a confidential" in operator.submit(form, reusable_refresh_token="on").text
    changes = {"refresh_grace_seconds": "60", "can_introspect": "on", "name": "Renamed"}
    assert operator.submit(form, **changes).status_code == 302
    assert Client.objects.values_list("name", "can_introspect").get() == ("Test app", False)
    ok(app.refresh(tokens))
    ok(app.refresh(tokens))


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"redirect_uris": "javascript:alert(1)"}, "Use https"),
        ({"redirect_uris": ""}, "needs a redirect URI"),
        ({"client_id": "caf\u00e9"}, "printable ASCII"),
        ({"auth_method": "private_key_jwt"}, "Give a JWKS"),
        ({"auth_method": "none", "grant_types": "client_credentials"}, "needs a secret"),
        ({"client_id": "1", "grant_types": "client_credentials"}, "taken for a user"),
        ({"jwks": '{"keys": [{"d": "private"}]}'}, "private key"),
        ({"jwks": "NaN"}, "Give a JWKS"),
        ({"can_introspect": "on"}, "Name the resources"),
        ({"access_token_seconds": "0"}, "greater than or equal to 1"),
    ],
)
def test_a_bad_client_is_not_saved(operator, changes, expected):
    form = operator.get(f"{ADMIN}/client/add/")
    assert expected in operator.submit(form, **NEW_CLIENT | changes).text
    assert not Client.objects.exists()


def test_staff_cannot_act_as_others_through_a_client(site, superuser):
    browser = site.browser(staff("add_client", "change_client"))
    browser.submit(
        browser.get(f"{ADMIN}/client/add/"),
        **NEW_CLIENT,
        user=superuser.pk,
        can_fetch_upstream_tokens="on",
    )
    assert Client.objects.values_list("user", "can_fetch_upstream_tokens").get() == (None, False)
    Client.objects.update(user=superuser)
    assert (
        browser.get(f"{ADMIN}/client/{Client.objects.get().pk}/rotate-secret/").status_code == 404
    )


def test_api_keys(site, user, operator):
    fields = {"name": "CI", "user": user.username, "resource": f"{ISSUER}/mcp", "scopes": "write"}
    key = shown_secret(operator.submit(operator.get(f"{ADMIN}/tokenfamily/api-key/"), **fields))
    assert ok(site.call(key, "/mcp/write"))["user"] == user.username
    assert key not in database_dump()
    lesser = site.browser(staff("create_api_key"))
    page = lesser.submit(lesser.get(f"{ADMIN}/tokenfamily/api-key/"), **fields)
    assert "Only a superuser" in page.text


def test_keys(site, app, tokens, operator):
    operator.submit(operator.get(f"{ADMIN}/signingkey/rotate/"))
    assert "waiting" in operator.get(f"{ADMIN}/signingkey/").text
    old = SigningKey.objects.get(kid=kid_of(tokens))
    operator.submit(operator.get(f"{ADMIN}/signingkey/{old.pk}/revoke/"))
    assert not site.accepts(tokens)
    assert site.accepts(ok(app.refresh(tokens)))
    assert LogEntry.objects.count() == 2


@pytest.mark.parametrize("what", ["user", "client"])
def test_deleting_a_user_or_client(site, app, user, tokens, what):
    browser = site.browser(staff(f"delete_{what}"))
    path = (
        f"auth/user/{user.pk}" if what == "user" else f"mcp_oauth/client/{Client.objects.get().pk}"
    )
    assert browser.submit(browser.get(f"/admin/{path}/delete/")).status_code == 302
    assert not Token.objects.exists()
    assert not site.accepts(tokens)


def test_a_limit_that_left_the_settings_keeps_its_box(operator, configure):
    command("mcp_clients", "setup", "--resource", f"{ISSUER}/other/")
    configure(RESOURCES=[f"{ISSUER}/mcp"])
    form = operator.get(f"{ADMIN}/client/{Client.objects.get().pk}/change/")
    assert re.search(rf'value="{ISSUER}/other"[^>]* checked', form.text)
    assert (
        operator.submit(form, **NEW_CLIENT, allowed_resources=f"{ISSUER}/other").status_code == 302
    )
    assert AuditEvent.objects.latest("pk").reason == "client_changed"


def test_a_selection_that_is_no_key(operator, tokens):
    listing = operator.get(f"{ADMIN}/tokenfamily/")
    chosen = {"action": "revoke_selected", "index": "0", "_selected_action": "x"}
    assert operator.submit(listing, **chosen).status_code == 400


def test_keys_given_as_a_json_string_get_an_error(site, superuser):
    client = Client.objects.create(client_id="c", redirect_uris="https://app.test/callback")
    browser = site.browser(superuser)
    page = browser.get(f"{ADMIN}/client/{client.pk}/change/")
    fields = {"auth_method": "private_key_jwt", "redirect_uris": client.redirect_uris}
    assert "Give a JWKS" in browser.submit(page, jwks='"https://app.test/jwks"', **fields).text
