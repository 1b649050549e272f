"""The user changes the scopes on the consent page."""

import re

import pytest

from mcp_oauth.models import Client, TokenFamily
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, SCOPES, error, ok, query


def boxes(page):
    found = re.findall(r'name="grant" value="(\w+)"( checked)?', page.text)
    return {name: bool(checked) for name, checked in found}


def choose(app, user, ticked, **params):
    browser = app.site.browser(user)
    return browser.submit(browser.get(app.authorize_url(**params)), allow="ticked", grant=ticked)


def connect(app, user, ticked, **params):
    return ok(app.exchange(query(choose(app, user, ticked, **params))["code"]))


def test_what_was_asked_is_ticked(app, user):
    page = app.visit(user, scope="write")
    assert boxes(page) == {"write": True, "read": False, "admin": False}
    assert 'name="allow" value="ticked"' in page.text


def test_unticking(site, app, user):
    tokens = connect(app, user, ["read"], scope="read write")
    assert tokens["scope"] == "read"
    tokens = ok(app.refresh(tokens, scope="read write"))
    assert tokens["scope"] == "read"
    assert site.call(tokens, "/mcp/write").status_code == 403


@pytest.mark.parametrize("ticked", [["read", "write"], ["write"]])
def test_an_added_scope_outlasts_a_refresh_that_repeats_the_request(site, app, user, ticked):
    tokens = ok(app.refresh(connect(app, user, ticked, scope="read"), scope="read"))
    assert tokens["scope"].split() == ticked
    ok(site.call(tokens, "/mcp/write"))


def test_a_refresh_still_narrows_and_never_widens(app, user):
    tokens = connect(app, user, ["read", "write"], scope="read")
    assert error(app.refresh(tokens, scope="read admin")) == (400, "invalid_scope")
    assert ok(app.refresh(tokens, scope="write"))["scope"] == "write"
    for ticked, fewer in ((["write", "admin"], "write"), (list(SCOPES), "read write")):
        tokens = connect(app, user, ticked, scope="read")
        assert ok(app.refresh(tokens, scope=fewer))["scope"] == fewer


def test_a_new_default_scope_logs_nobody_out(app, tokens, configure):
    configure(DEFAULT_SCOPES=["read", "write"])
    assert ok(app.refresh(tokens, scope="read write"))["scope"] == "read"


@pytest.mark.parametrize("ticked", [[], ["made-up"]])
def test_nothing_ticked_grants_nothing(app, user, ticked):
    page = choose(app, user, ticked)
    assert "Tick at least one" in page.text
    assert not any(boxes(page).values())


def test_a_template_that_posts_only_allow_grants_what_was_asked(site, app, user, tokens):
    site.call(tokens, "/mcp/write")
    browser = site.browser(user)
    answer = browser.submit(browser.get(app.authorize_url(grant="admin")), allow="1", grant=None)
    assert ok(app.exchange(query(answer)["code"]))["scope"] == "read"


def test_only_what_the_resource_and_the_client_may_have(app, user, configure):
    configure(RESOURCES=[{"URL": f"{ISSUER}/mcp", "SCOPES": ["read", "write"]}])
    assert boxes(app.visit(user)).keys() == {"read", "write"}
    Client.objects.update(allowed_scopes=["read", "admin"])
    assert boxes(app.visit(user)) == {}
    connect(app, user, list(SCOPES))
    assert TokenFamily.objects.get().scope == "read"


def test_only_what_the_user_may_have(app, user, configure):
    configure(CAN_AUTHORIZE=lambda scopes, **rest: "admin" not in scopes)
    assert boxes(app.visit(user)).keys() == {"read", "write"}
    assert query(choose(app, user, ["read", "admin"]))["error"] == "access_denied"
    assert app.connect(user, scope="admin read write")["scope"] == "read write"


def test_a_hook_that_fails_on_a_scope_nobody_asked_for(app, user, configure):
    configure(CAN_AUTHORIZE=lambda scopes, **rest: all({"read": True}[each] for each in scopes))
    assert app.connect(user)["scope"] == "read"


def test_a_scope_that_was_lacking_comes_ticked(site, app, user, tokens, advance):
    assert site.call(tokens, "/mcp/write").status_code == 403
    app.revoke(tokens["refresh_token"])  # Some clients sign out before they sign in.
    page = app.visit(user)
    assert boxes(page) == {"read": True, "write": True, "admin": False}
    assert page.text.count("recently tried") == 1
    ok(site.call(app.connect(user), "/mcp/write"))
    others = (
        app.visit(UserFactory()),
        site.app().visit(user),
        app.visit(user, resource=f"{ISSUER}/other"),
    )
    assert not any(boxes(each)["write"] for each in others)
    advance(days=1, seconds=5)
    assert not boxes(app.visit(user))["write"]


def test_a_local_app_that_registers_anew_is_recognised(site, user):
    def local(name, port):
        return site.app(client_name=name, redirect_uris=[f"http://127.0.0.1:{port}/callback"])

    site.call(local("CLI", 1).connect(user), "/mcp/write")
    assert boxes(local("CLI", 2).visit(user))["write"]
    assert not boxes(local("Another", 1).visit(user))["write"]


@pytest.mark.parametrize("at_consent", ["read write", "write", None])
def test_adding_a_scope_logs_nobody_out(app, user, configure, at_consent):
    configure(SCOPES={"read": "Read"})
    tokens = app.connect(user, scope=at_consent)
    configure(SCOPES=SCOPES)
    assert ok(app.refresh(tokens, scope=at_consent or "read write admin"))["scope"] == "read"


def test_lifting_a_clients_limit_logs_nobody_out(app, user):
    Client.objects.update(allowed_scopes=["read"])
    tokens = app.connect(user, scope="read write")
    Client.objects.update(allowed_scopes=[])
    assert ok(app.refresh(tokens, scope="read write"))["scope"] == "read"


def test_a_family_with_no_record_of_its_request(app, tokens):
    TokenFamily.objects.update(first_request=None)
    assert ok(app.refresh(tokens, scope="read write"))["scope"] == "read"


@pytest.mark.parametrize("how", ["settings", "clients_limit"])
def test_withdrawing_a_scope_that_was_ticked_logs_nobody_out(site, app, user, configure, how):
    browser = site.browser(user)
    page = browser.get(app.authorize_url(scope="read"))
    back = browser.submit(page, allow="ticked", grant=["read", "write"])
    tokens = ok(app.exchange(query(back)["code"]))
    if how == "settings":
        configure(SCOPES={"read": "Read"})
    else:
        Client.objects.update(allowed_scopes=["read"])
    assert ok(app.refresh(tokens, scope="read write"))["scope"] == "read"
