"""OpenID Connect, for clients that want to know who their user is."""

import time

import jwt
import pytest

from mcp_oauth.models import SigningKey
from tests.clients.keys import document_app
from tests.company.idp import verified_person
from tests.support.http import CALLBACK, ISSUER, error, ok, query, visit
from tests.support.records import command, family_of, kid_of

DISCOVERY = "/.well-known/openid-configuration"


@pytest.fixture(autouse=True)
def _openid(site, configure):
    configure(OPENID_CLAIMS=verified_person)


def userinfo(site, tokens):
    return site.call(tokens, "/oauth/userinfo")


def id_claims(app, tokens):
    keys = jwt.PyJWKSet.from_dict(ok(app.site.http.get("/.well-known/jwks.json")))
    key = keys[jwt.get_unverified_header(tokens["id_token"])["kid"]]
    return jwt.decode(tokens["id_token"], key, ["RS256"], audience=app.client_id, issuer=ISSUER)


def test_without_the_setting_nothing_changes(site, app, user, configure):
    configure(OPENID_CLAIMS=None)
    tokens = app.connect(user, scope="openid email", prompt="none", max_age="x", request="x")
    assert (tokens["scope"], tokens.get("id_token")) == ("read", None)
    assert site.http.get(DISCOVERY).status_code == userinfo(site, tokens).status_code == 404
    assert "openid" not in site.http.get("/.well-known/oauth-authorization-server").text


def test_discovery(site, configure):
    document = ok(site.http.get(DISCOVERY))
    assert document == ok(site.http.get("/.well-known/oauth-authorization-server"))
    assert {"openid", "email"} < set(document["scopes_supported"])
    assert document["userinfo_endpoint"] == f"{ISSUER}/oauth/userinfo"
    assert document["subject_types_supported"] == ["public"]
    assert document["id_token_signing_alg_values_supported"] == ["RS256"]
    assert "openid" not in site.http.get("/.well-known/oauth-protected-resource/mcp").text
    configure(ISSUER=f"{ISSUER}/auth")
    for path in (f"/auth{DISCOVERY}", f"{DISCOVERY}/auth"):
        assert ok(site.http.get(path))["issuer"] == f"{ISSUER}/auth"
    assert site.http.get(f"/else{DISCOVERY}").status_code == 404


def test_the_id_token_and_userinfo(site, app, user, token_format):
    assert "See your e-mail address" in app.visit(user, scope="openid email").text
    tokens = app.connect(user, scope="openid email", nonce=" n+é ")
    assert tokens["scope"] == "read openid email"
    expected = {"sub": str(user.pk), "email": "person@site.test", "email_verified": True}
    claims = id_claims(app, tokens)
    assert claims.items() > (expected | {"nonce": " n+é "}).items()
    assert claims["auth_time"] <= claims["iat"] < claims["exp"]
    assert ok(userinfo(site, tokens)) == expected
    assert userinfo(site, tokens).headers["Cache-Control"] == "no-store"
    for scope in (None, "openid email", "email", "read", "read openid email"):
        tokens = ok(app.refresh(tokens, scope=scope))
        assert "read" in ok(site.call(tokens))["scopes"]
        assert ok(userinfo(site, tokens)) == expected
    assert ok(app.refresh(tokens, scope="read openid"))["scope"] == "read openid"


def test_an_id_token_is_no_access_token(site, app, user, introspect):
    id_token = app.connect(user, scope="openid")["id_token"]
    assert not site.accepts(id_token)
    assert userinfo(site, id_token).status_code == 401
    assert ok(introspect({"access_token": id_token})) == {"active": False}
    assert jwt.get_unverified_header(id_token)["typ"] == "JWT"


@pytest.mark.parametrize("name", ["https://backend.test/mcp", "https://BACKEND.test:443/mcp/"])
@pytest.mark.parametrize("is_named_in_time", [True, False])
def test_a_client_named_like_a_backend_gets_no_id_token(
    site, user, fetcher, configure, name, is_named_in_time
):
    gateway = {"URL": f"{ISSUER}/gateway", "BACKEND": "https://backend.test/mcp"}
    resources = [f"{ISSUER}/mcp", gateway | {"FORWARD_IDENTITY": True}]
    if is_named_in_time:
        configure(RESOURCES=resources)
    app = document_app(site, fetcher, url=name)
    code = app.code(user, scope="openid")
    configure(RESOURCES=resources)
    assert "id_token" not in ok(app.exchange(code))


def test_a_client_named_like_a_resource_gets_no_id_token(site, user, fetcher):
    app = document_app(site, fetcher, url=f"{ISSUER}/other")
    assert "id_token" not in app.connect(user, scope="openid")


@pytest.mark.parametrize(
    ("scope", "given", "shared"),
    [
        ("openid", {"email": "a@b.test", "name": "A"}, {}),
        ("openid profile", {"email": "a@b.test", "name": "A", "pay": 1}, {"name": "A"}),
        ("openid email", {"email": "a@b.test"}, {"email": "a@b.test", "email_verified": False}),
        (
            "openid email",
            {"email": "a@b.test", "email_verified": "false", "sub": "0"},
            {"email": "a@b.test", "email_verified": False},
        ),
        ("openid email", {"email": "", "email_verified": True}, {}),
        ("openid email", None, {}),
    ],
    ids=range(6),
)
def test_claims_follow_the_scopes(site, app, user, configure, scope, given, shared):
    configure(OPENID_CLAIMS=lambda user, scopes: given)
    assert ok(userinfo(site, app.connect(user, scope=scope))) == {"sub": str(user.pk), **shared}


def test_the_user_may_keep_their_address(site, app, user):
    browser = site.browser(user)
    page = browser.get(app.authorize_url(scope="openid email"))
    assert "Tick at least one" in browser.submit(page, allow="ticked", grant=["openid"]).text
    code = query(browser.submit(page, allow="ticked", grant=["read", "openid", "profile"]))["code"]
    tokens = ok(app.refresh(ok(app.exchange(code)), scope="openid email profile"))
    assert ok(userinfo(site, tokens)) == {"sub": str(user.pk)}


def test_without_openid_nothing_is_shared(site, app, user):
    browser = site.browser(user)
    page = browser.get(app.authorize_url(scope="openid email"))
    code = query(browser.submit(page, allow="ticked", grant=["read", "email"]))["code"]
    assert family_of(ok(app.exchange(code))).scopes == ["read"]


def test_identity_alone_is_no_connection(app, user, configure):
    configure(CAN_AUTHORIZE=lambda scopes: "read" not in scopes)
    assert query(app.visit(user, scope="openid"))["error"] == "access_denied"


def test_userinfo_refuses(site, app, user):
    plain, tokens = app.connect(user, scope="email"), app.connect(user, scope="openid")
    assert "id_token" not in plain
    assert error(userinfo(site, plain)) == (403, "insufficient_scope")
    assert site.http.get("/oauth/userinfo").headers["WWW-Authenticate"].startswith("Bearer ")
    assert userinfo(site, tokens["refresh_token"]).status_code == 401
    app.revoke(tokens["refresh_token"])
    assert 'Bearer error="invalid_token"' in userinfo(site, tokens).headers["WWW-Authenticate"]


def test_a_failing_hook_spends_no_code(app, user, configure):
    code = app.code(user, scope="openid")
    configure(OPENID_CLAIMS=lambda: 1 / 0)
    assert app.exchange(code).status_code == 503
    configure(OPENID_CLAIMS=verified_person)
    assert ok(app.exchange(code))["id_token"]


def test_id_tokens_have_their_own_key_beside_eddsa(site, app, user, configure):
    configure(SIGNING_ALGORITHM="EdDSA")
    assert len(ok(site.http.get("/.well-known/jwks.json"))["keys"]) == 2
    first = app.connect(user, scope="openid")
    command("reap_tokens")
    assert id_claims(app, first)["sub"] == str(user.pk)
    assert [key["state"] for key in command("mcp_keys", "list", "--json")] == ["signing"] * 2

    command("mcp_keys", "rotate", "--now", "--algorithm", "RS256")
    leaked = SigningKey.objects.latest("serial")
    command("mcp_keys", "revoke", leaked.kid)
    second = app.connect(user, scope="openid")
    assert kid_of(second) == kid_of(first)
    newest = SigningKey.objects.latest("serial")
    assert jwt.get_unverified_header(second["id_token"])["kid"] == newest.kid != leaked.kid


@pytest.mark.parametrize(
    ("is_signed_in", "params", "answer"),
    [
        (False, {"prompt": "none"}, "login_required"),
        (True, {"prompt": "none"}, "consent_required"),
        (True, {"prompt": "none", "max_age": "0"}, "login_required"),
        (True, {"prompt": "none login"}, "invalid_request"),
        (True, {"max_age": "-1"}, "invalid_request"),
        (True, {"request": "a.b.c"}, "request_not_supported"),
        (True, {"request_uri": "https://app.test/r"}, "request_uri_not_supported"),
    ],
    ids=range(7),
)
def test_requests_that_show_no_page(app, user, is_signed_in, params, answer):
    response = app.visit(user if is_signed_in else None, scope="openid", **params)
    assert response.headers["Location"].startswith(CALLBACK)
    assert (query(response)["error"], query(response)["state"]) == (answer, "xyz")


def test_prompt_none_goes_only_to_a_registered_uri(app):
    assert app.visit(None, prompt="none", redirect_uri="https://far.test/").status_code == 400


@pytest.mark.parametrize(
    "wish", [{"prompt": "login consent"}, {"max_age": "60"}], ids=["login", "age"]
)
def test_a_new_login_is_asked_for_once(site, app, user, advance, wish):
    user.set_password("a password")
    user.save()
    browser = site.browser(user)
    assert 'name="allow"' in browser.get(app.authorize_url(max_age="60")).text
    advance(seconds=61)
    site.browser(user)  # A login on another device does not count.
    login = browser.get(app.authorize_url(scope="openid", **wish), follow_redirects=True)
    assert 'name="password"' in login.text
    assert browser.get(query(str(login.url))["next"]).status_code == 302
    consent = browser.log_in(login, user.username, "a password")
    tokens = ok(app.exchange(query(browser.submit(consent, allow="1"))["code"]))
    assert id_claims(app, tokens)["auth_time"] == int(time.time())


def test_a_login_of_unknown_age_is_too_old(site, app, user, configure):
    configure(OPENID_CLAIMS=None)
    browser = site.browser(user)
    configure(OPENID_CLAIMS=verified_person)
    assert "login" in browser.get(app.authorize_url(max_age="999999")).headers["Location"]


def test_with_a_provider_as_the_login(site, app, use_provider):
    use_provider(SIGN_IN=True, ADMIT=lambda: True)
    browser = site.browser()
    at_provider = browser.approve(app.authorize_url(scope="openid", nonce="n"))
    back = visit(at_provider).headers["Location"]
    assert id_claims(app, ok(app.exchange(query(browser.get(back))["code"])))["nonce"] == "n"
    assert "login_required" in app.visit(None, prompt="login").text
