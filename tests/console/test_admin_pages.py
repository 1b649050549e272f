import os
import subprocess
import sys

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from mcp_oauth.models import AuditEvent, Client, SigningKey, Token, TokenFamily
from tests.console.conftest import ADMIN
from tests.support.factories import UserFactory, staff
from tests.support.http import ISSUER, ok
from tests.support.records import command, database_dump, family_of, row_of
from tests.support.servers import ROOT, site_environment

MODELS = (TokenFamily, Token, Client, SigningKey, AuditEvent)
LISTS = [f"{ADMIN}/{name}/" for name in ("overview", *(m._meta.model_name for m in MODELS))]


def every_page():
    details = [(m._meta.model_name, row.pk) for m in MODELS for row in m.objects.all()]
    return [*LISTS, *(f"{ADMIN}/{name}/{pk}/change/" for name, pk in details)]


def test_no_secret_and_no_markup_is_ever_shown(site, user, operator):
    app = site.app(token_endpoint_auth_method="client_secret_post", client_name="<img src=x>")
    tokens = ok(app.refresh(app.connect(user)))
    app.visit(user, redirect_uri="<img src=x>")
    hidden = [
        *(app.secret, tokens["access_token"], tokens["refresh_token"], "<img src=x>"),
        *(Client.objects.get().client_secret[7:], TokenFamily.objects.get().salt),
        SigningKey.objects.get().encrypted_private_key[:60],
        *Token.objects.values_list("token_checksum", flat=True),
    ]
    for url in every_page():
        page = operator.get(url)
        assert page.status_code == 200, url
        assert [each for each in hidden if each in page.text] == [], url


@pytest.mark.parametrize(
    "query",
    [
        "client/?client_secret__startswith=d",
        "tokenfamily/?salt__startswith=a",
        "tokenfamily/?client__client_secret__startswith=d",
        "tokenfamily/?user__password__startswith=m",
        "signingkey/?encrypted_private_key__startswith=g",
        "auditevent/?reason=%00",
        "tokenfamily/?resource=%00",
    ],
)
def test_lists_are_no_oracle(operator, tokens, query):
    assert operator.get(f"{ADMIN}/{query}").status_code == 400


def test_filters_and_search(site, app, user, operator, advance):
    def shown(**params):
        text = site.browser(root).get(f"{ADMIN}/tokenfamily/", params=params).text
        return {name for name, each in made.items() if f"{family_of(each).pk}/change" in text}

    root = UserFactory(is_staff=True, is_superuser=True)
    made = {"expired": app.connect(user)}
    advance(days=29)
    made["idle"] = app.connect(user, resource=f"{ISSUER}/other")
    advance(days=2)
    made["active"] = site.app(client_name="Zed").connect(user)
    made["revoked"] = app.connect(UserFactory(username="other-person"))
    app.revoke(made["revoked"]["refresh_token"])
    for status in made:
        assert shown(status=status) == {status}
        assert family_of(made[status]).status == status
    assert shown(resource=f"{ISSUER}/other") == {"idle"}
    assert shown(q="zed") == shown(q=family_of(made["active"]).pk) == {"active"}
    assert shown(q="other-p") == {"revoked"}
    for name, count in (
        ("token", "2 results"),
        ("client", "1 result"),
        ("auditevent", "3 results"),
    ):
        assert count in site.browser(root).get(f"{ADMIN}/{name}/?q=zed").text


def test_why_was_this_person_logged_out(app, tokens, operator):
    app.refresh(tokens)
    app.refresh(tokens)
    assert "likely client race" in operator.get(f"{ADMIN}/tokenfamily/").text
    page = operator.get(f"{ADMIN}/tokenfamily/{family_of(tokens).pk}/change/").text
    for text in ("REFRESH_GRACE_SECONDS", "seconds after its first use", "refreshed its tokens"):
        assert text in page
    assert page.count("Refresh token ") == 2


def test_overview(app, user, tokens, operator):
    app.visit(user, resource="https://typo.test/mcp")
    page = operator.get(f"{ADMIN}/overview/").text
    for text in ("<strong>1</strong> Active", "Test app", "a URL from RESOURCES", "Refusals: 1"):
        assert text in page
    assert "has not run" in page
    command("reap_tokens")
    assert "Last reaping" in operator.get(f"{ADMIN}/overview/").text


def test_query_counts_do_not_grow_with_rows(site, app, tokens, operator):
    urls = [*LISTS, f"{ADMIN}/tokenfamily/{family_of(tokens).pk}/change/"]
    urls.append(f"{ADMIN}/client/{Client.objects.get().pk}/change/")

    def counts():
        found = []
        for url in urls:
            operator.get(url)
            with CaptureQueriesContext(connection) as queries:
                assert operator.get(url).status_code == 200
            found.append(len(queries))
        return found

    before = counts()
    for _ in range(3):
        site.app().connect(UserFactory())
        tokens = ok(app.refresh(tokens))
        command("mcp_keys", "rotate", "--now")
    assert counts() == before


def test_find_a_token(site, tokens, operator, caplog):
    form = operator.get(f"{ADMIN}/token/find/")
    for token in (tokens["access_token"], tokens["refresh_token"]):
        found = operator.submit(form, token=f" Bearer {token}\n")
        assert found.headers["Location"] == f"{ADMIN}/token/{row_of(token).pk}/change/"
    missing = operator.submit(form, token="pasted-secret")
    assert "Not found" in missing.text
    assert "pasted-secret" not in missing.text + database_dump() + caplog.text
    assert operator.get(form.url, params={"token": tokens["access_token"]}).status_code == 200


def test_staff_without_permissions_see_nothing(site, tokens):
    browser = site.browser(staff())
    for url in [*every_page(), f"{ADMIN}/token/find/"]:
        assert browser.get(url).status_code == 403, url


@pytest.mark.parametrize("hide", [True, False])
def test_dots_entries_can_be_hidden(hide):
    script = "from django.contrib import admin; print(*admin.site._registry)"
    env = site_environment(ISSUER, {"HIDE_DOT_ADMIN": hide}) | {"PYTHONPATH": os.fspath(ROOT)}
    shell = [sys.executable, "manage.py", "shell", "-v0", "-c", script]
    listed = subprocess.check_output(shell, env=env, cwd=ROOT, text=True)
    assert "mcp_oauth" in listed
    assert ("oauth2_provider" in listed) is not hide


def test_events_name_their_client(app, user, operator):
    app.visit(user, response_type="token")
    assert '"mcp-lines">Test app <' in operator.get(f"{ADMIN}/auditevent/?kind__exact=refusal").text


def test_a_key_is_found_by_its_name_in_any_case(site, user, superuser):
    command("mcp_api_keys", "create", "--name=Nightly CI", f"--user={user.username}")
    assert "Nightly CI" in site.browser(superuser).get(f"{ADMIN}/tokenfamily/?q=NIGHTLY").text
