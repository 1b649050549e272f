"""Other ways in which an honest client may write each parameter."""

import base64
import json
import secrets
from urllib.parse import quote, quote_plus

import pytest

from tests.clients.keys import document_app
from tests.support.http import CALLBACK, CHALLENGE, ISSUER, App, error, ok, query
from tests.support.records import command, last_refusal


@pytest.mark.parametrize(
    "params",
    [
        {"response_type": " CODE "},
        {"response_type": ["code", "Code"]},
        {"code_challenge_method": "s256"},
        {"code_challenge": f"{CHALLENGE}="},
        {"redirect_uri": None},
        {"redirect_uri": ""},
        {"redirect_uri": f" {CALLBACK}\n"},
        {"resource": ""},
        {"resource": [f"{ISSUER}/mcp", f"{ISSUER}/mcp/"]},
        {"state": None},
        {"scope": ""},
        {"nonce": "n", "audience": "a", "access_type": "offline", "unknown": ["1", "2"]},
    ],
)
def test_authorize(site, app, user, params):
    assert ok(app.exchange(app.code(user, **params)))["scope"] == "read"


@pytest.mark.parametrize(
    "scope",
    ["read,write", " read  write ", "read+write", "read%20write", ["read", "write", "read"]],
)
def test_scope_lists(app, user, scope):
    assert app.connect(user, scope=scope)["scope"] == "read write"


def test_scope_names_keep_their_case(app, user):
    assert app.connect(user, scope="ADMIN")["scope"] == "read"


def test_no_redirect_uri_among_several_is_not_guessed(site, user):
    app = site.app(redirect_uris=[CALLBACK, f"{CALLBACK}2"])
    assert app.visit(user, redirect_uri=None).status_code == 400


def test_a_bare_loopback_origin_with_or_without_its_slash(site, user):
    app = site.app(redirect_uris=["http://127.0.0.1:33418/", CALLBACK])
    code = app.code(user, redirect_uri="http://127.0.0.1:5000")
    ok(app.exchange(code, redirect_uri="http://127.0.0.1:5000/"))


def test_token_request(app, user):
    code = app.code(user)
    padded = {
        "client_id": [app.client_id, f"{app.client_id} "],
        "client_secret": "",
        "scope": "admin",
    }
    tokens = ok(app.exchange(f"{code}\n", redirect_uri=None, **padded))
    assert tokens["scope"] == "read"
    tokens = ok(app.refresh(tokens, headers={"Authorization": "Bearer old"}, resource="", scope=""))
    ok(app.refresh(tokens, auth=(app.client_id, ""), grant_type="Refresh_Token"))


@pytest.mark.parametrize(
    "content_type", ["application/x-www-form-urlencoded;charset=ISO-8859-1", "text/plain", ""]
)
def test_content_types(site, app, tokens, content_type):
    body = f"grant_type=refresh_token&client_id={app.client_id}&refresh_token="
    body += f"{tokens['refresh_token']}\r\n"
    ok(site.http.post("/oauth/token", content=body, headers={"Content-Type": content_type}))


def test_multipart(site, app, tokens):
    form = {"grant_type": "refresh_token", "client_id": app.client_id, **tokens}
    ok(site.http.post("/oauth/token", files={k: (None, str(v)) for k, v in form.items()}))


@pytest.mark.parametrize("encode", [str, lambda text: quote(text, safe="")])
def test_basic_with_and_without_percent_encoding(site, user, fetcher, monkeypatch, encode):
    monkeypatch.setenv("CHOSEN", secret := "a+b%41:c/d")
    setup = ["--client-id", "my+id", "--secret-env", "CHOSEN", "--redirect-uri", CALLBACK]
    command("mcp_clients", "setup", *setup)
    for app, password in ((App(site, "my+id"), secret), (document_app(site, fetcher), "")):
        pair = base64.b64encode(f"{encode(app.client_id)}:{encode(password)}".encode()).decode()
        headers = {"Authorization": f"basic  {pair.rstrip('=')}"}
        ok(app.exchange(app.code(user), client_id=None, headers=headers))


def test_credentials_that_disagree(site, user):
    app, other = (site.app(token_endpoint_auth_method="client_secret_post") for _ in range(2))
    tokens, basic = app.connect(user), (app.client_id, app.secret)
    for form in ({"client_id": other.client_id}, {"client_secret": other.secret}):
        assert error(app.refresh(tokens, auth=basic, **form)) == (400, "invalid_request")
    twice = [tokens["refresh_token"], "other"]
    assert error(app.refresh(tokens, refresh_token=twice)) == (400, "invalid_request")
    ok(app.refresh(tokens, auth=basic, client_id=app.client_id, client_secret=app.secret))


@pytest.mark.parametrize("header", ["bearer {}", "BEARER   {}", "Bearer\t{}"])
def test_bearer_scheme(site, tokens, header):
    ok(site.http.get("/mcp/echo", headers={"Authorization": header.format(tokens["access_token"])}))


def test_registration(site, user):
    body = {
        "redirect_uris": f" {CALLBACK} ",
        "token_endpoint_auth_method": "None",
        "grant_types": "Authorization_Code,refresh_token",
        "response_types": ["Code", None],
        "scope": [f"scope{n}" for n in range(200)],
        "jwks": [],
        "jwks_uri": "http://unused.test",
        "software_version": 2,
        **dict.fromkeys(["client_name", "logo_uri", "contacts"]),
        **dict.fromkeys(["client_uri"], ""),
    }
    app = App(site, site.http.post("/oauth/register", json=body).json()["client_id"])
    assert "code" in query(site.browser(user).approve(app.authorize_url()))


@pytest.mark.parametrize("charset", ["hex", "idna", "undefined", "utf-16"])
def test_a_declared_charset_is_ignored(site, charset):
    body = '--b\r\nContent-Disposition: form-data; name="grant_type"\r\n\r\nx\r\n--b--\r\n'
    headers = {"Content-Type": f"multipart/form-data; boundary=b; charset={charset}"}
    response = site.http.post("/oauth/token", content=body, headers=headers)
    assert error(response) == (400, "unsupported_grant_type")


def test_state_may_be_any_bytes_that_fit(site, app, user):
    assert "state=%FF%E9&" in site.browser(user).approve(
        app.authorize_url(state=None) + "&state=%FF%E9"
    )
    assert "request_too_large" in app.visit(None, state=secrets.token_urlsafe(4000)).text


@pytest.mark.parametrize("content_type", ["application/json", "application/x-www-form-urlencoded"])
def test_a_flat_json_object_is_read_as_a_form(site, app, tokens, content_type):
    form = {"grant_type": "refresh_token", "client_id": app.client_id, "client_secret": None}
    body = json.dumps({**tokens, **form, "scope": ["read"], "extra": True})
    new = ok(site.http.post("/oauth/token", content=body, headers={"Content-Type": content_type}))
    ok(site.http.post("/oauth/revoke", json={**form, "token": new["refresh_token"]}))
    assert not site.accepts(new)


@pytest.mark.parametrize(
    "body",
    [
        *("[]", "{", '{"grant_type": {"a": "b"}}', '{"grant_type": ["x"]}', '{"scope": [[]]}'),
        *('{"grant_type": "a", "grant_type": "b"}', '{"grant_type": "\\ud800"}', '{"a": NaN}'),
        pytest.param('{"a":' * 9000, id="deep"),
        pytest.param(json.dumps(dict.fromkeys(range(101), "")), id="many"),
    ],
)
def test_other_json_is_refused(site, body):
    assert error(site.http.post("/oauth/token", content=body)) == (400, "invalid_request")
    assert last_refusal() == "malformed_request"


@pytest.mark.parametrize("client_id", ["Q DEV CLI", "urn:app:1", 'a"b\\%41+ c', " padded "])
def test_any_client_id_that_the_rfc_allows(site, user, client_id):
    made = command(
        "mcp_clients", "setup", "--client-id", client_id, "--redirect-uri", CALLBACK, "--json"
    )
    app = App(site, client_id, made["client_secret"])
    tokens = app.connect(user)
    for encode in (str, quote_plus, lambda text: quote(text, safe="")):
        tokens = ok(app.refresh(tokens, auth=(encode(client_id), app.secret)))
    assert ok(site.call(tokens))["client_id"] == client_id.strip()


@pytest.mark.parametrize(
    "uri",
    [
        *("claude://claude.ai/mcp-auth-callback/sdk", "codex://connector/oauth_callback"),
        *("warp://mcp/oauth2callback", "raycast://oauth?package_name=x", "kiro://kiro.kiroAgent/a"),
        *("com.raycast:/oauth", "io.github.some-one.App://mcp/callback"),
    ],
)
def test_app_schemes(site, user, configure, uri):
    app = site.app(redirect_uris=[uri])
    assert site.browser(user).approve(app.authorize_url()).startswith(uri)
    configure(REDIRECT_SCHEMES=["cursor"])
    assert app.visit(user).status_code == 400


@pytest.mark.parametrize(
    "uri",
    [
        *("ms-msdt:/id", "search-ms:query=x", "intent://x", "web+app://x", "smb://host/x"),
        *("microsoft.windows.camera:/", "x-apple.systempreferences://x", "soap.beep://host/x"),
        *("my.site.test:8080/callback", "JavaScript://x/%0Aalert(1)", "mailto:a", "*.*://x"),
    ],
)
def test_schemes_that_are_no_apps(site, uri):
    assert error(site.register(redirect_uris=[uri])) == (400, "invalid_redirect_uri")


@pytest.mark.parametrize("listed", [[], None, "", [""]])
def test_no_redirect_uris_tells_the_user_to_sign_in_again(site, listed):
    response = site.register(redirect_uris=listed)
    assert error(response) == (400, "invalid_redirect_uri")
    assert "Sign in again" in response.json()["error_description"]
    assert last_refusal() == "no_redirect_uris"
