"""Saving a client changes what was edited, and nothing else."""

import html
import re
from datetime import timedelta

import pytest
from django.utils import timezone

from mcp_oauth.clients import operator as rules
from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.models import Client
from tests.clients.keys import KEY
from tests.console.conftest import ADMIN
from tests.support.http import CALLBACK, ISSUER, App, error, ok
from tests.support.records import command

CODE, REFRESH, SERVICE = "authorization_code", "refresh_token", "client_credentials"
FETCHED = {
    "auth_method": "private_key_jwt",
    "jwks_uri": "https://app.test/keys",
    "jwks": KEY.jwks,
    "jwks_expires_at": timezone.now() + timedelta(days=1),
}
STORED = {
    "refresh alone": {"grant_types": [REFRESH], "redirect_uris": ""},
    "no refresh": {"grant_types": [CODE]},
    "a grant that is turned off": {"grant_types": [DEVICE_CODE, REFRESH]},
    "a grant with no words": {"grant_types": [JWT_BEARER, REFRESH, CODE]},
    "limits that are gone": {"allowed_resources": ["https://x.test/"], "allowed_scopes": ["x"]},
    "limits in their own order": {"allowed_scopes": ["write", "read"]},
    "an old spelling": {"allowed_resources": [f"{ISSUER}/other/", f"{ISSUER}/mcp"]},
    "a redirect URI that was valid": {"redirect_uris": f"http://intranet.test/\n{CALLBACK}"},
    "no redirect URI": {"redirect_uris": ""},
    "an id that names a user": {"client_id": "1", "grant_types": [SERVICE]},
    "fetched keys": FETCHED,
    "keys that were valid": {"auth_method": "private_key_jwt", "jwks": {"keys": [{"kty": "old"}]}},
    "a secret in the form": {"auth_method": "client_secret_post"},
    "a spaced name": {"name": " Two  words "},
    "policy": {"sliding_expiry": False, "refresh_grace_seconds": 0, "disabled": True},
}


def make(**columns):
    made = command("mcp_clients", "setup", "--redirect-uri", CALLBACK, "--json")
    Client.objects.update(**columns)
    return made


def open_page(browser):
    return browser.get(f"{ADMIN}/client/{Client.objects.get().pk}/change/")


def save(browser, page=None, **changes):
    """Post the client's form as a browser does, with every field as the page has it."""
    page = page or open_page(browser)
    inputs = r'<input type="(?:text|number)" name="(\w+)" value="([^"]*)"'
    fields = dict(re.findall(inputs, page.text))
    for name, options in re.findall(r'<select name="(\w+)"(.*?)</select>', page.text, re.S):
        fields[name] = "".join(re.findall(r'<option value="([^"]*)" selected', options))
    fields |= re.findall(r'<textarea name="(\w+)"[^>]*>\n?(.*?)</textarea>', page.text, re.S)
    ticked = re.findall(r'<input type="checkbox" name="(\w+)"(?! value)[^>]* checked', page.text)
    fields |= dict.fromkeys(ticked, "on")
    typed = {name: html.unescape(value).replace("\n", "\r\n") for name, value in fields.items()}
    return browser.submit(page, **typed | changes)


def columns():
    derived = ("updated", "client_type", "authorization_grant_type")
    return {
        name: value for name, value in Client.objects.values().get().items() if name not in derived
    }


@pytest.mark.parametrize("stored", STORED.values(), ids=STORED)
def test_an_edit_changes_nothing_else(operator, stored):
    make(**stored)
    before = columns()
    assert save(operator, family_seconds="99").status_code == 302
    assert columns() == before | {"family_seconds": 99}
    command("mcp_clients", "setup", "--client-id", before["client_id"], "--name=New")
    assert columns() == before | {"family_seconds": 99, "name": "New"}


@pytest.mark.parametrize(
    ("held", "ticked", "expected"),
    [
        ([CODE, REFRESH], [SERVICE], {SERVICE}),
        ([CODE, REFRESH], [CODE, SERVICE], {CODE, REFRESH, SERVICE}),
        ([CODE], [CODE, SERVICE], {CODE, SERVICE}),
        ([SERVICE], [CODE], {CODE, REFRESH}),
        ([DEVICE_CODE, CODE, REFRESH], [DEVICE_CODE], {DEVICE_CODE, REFRESH}),
        ([REFRESH], [], set()),
        ([], [REFRESH], {REFRESH}),
    ],
)
def test_editing_the_grants(operator, held, ticked, expected):
    make(grant_types=held)
    assert save(operator, grant_types=ticked).status_code == 302
    assert set(Client.objects.get().grant_types) == expected


def test_only_a_new_redirect_uri_is_judged(operator):
    make(redirect_uris=(old := "http://intranet.test/"))
    assert "Use https" in save(operator, redirect_uris=f"{old} http://new.test/").text
    assert save(operator, redirect_uris=f"{old} {CALLBACK}").status_code == 302


def test_a_page_that_was_left_open_undoes_nothing(site, user, operator):
    made = make()
    app, page = App(site, made["client_id"], made["client_secret"]), open_page(operator)
    tokens = app.connect(user)  # The client's own requests do not outdate the page.
    assert save(operator, page, disabled="on").status_code == 302
    assert "has changed since" in save(operator, page, name="Renamed").text
    assert not site.accepts(tokens)


def test_what_changes_during_a_save_is_kept(site, operator, monkeypatch):
    make()
    validate, meanwhile = rules.validate, {"disabled": True, "client_secret": "digest:rotated"}
    monkeypatch.setattr(
        rules, "validate", lambda *args: (Client.objects.update(**meanwhile), validate(*args))
    )
    assert save(operator, name="Renamed").status_code == 302
    assert Client.objects.filter(name="Renamed", **meanwhile).exists()


def test_setup_keeps_the_way_of_a_secret_and_the_grants(site, user):
    made = make(auth_method="client_secret_post", grant_types=[CODE])
    options = ("--client-id", made["client_id"], "--rotate-secret", "--redirect-uri", CALLBACK)
    again = command("mcp_clients", "setup", *options, "--json")
    assert (again["auth_method"], again["grant_types"]) == ("client_secret_post", [CODE])
    app = App(site, made["client_id"], made["client_secret"])
    code = app.code(user)
    assert error(app.exchange(code)) == (401, "invalid_client")
    app.secret = again["client_secret"]
    ok(app.exchange(code))
