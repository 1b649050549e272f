"""Request shapes from public bug reports, replayed. docs/compatibility.md describes them.

Tests 11, 22 and 24 have more in the files on assertions, the grace window and documents.
"""

import re

import pytest

from mcp_oauth.models import Client
from tests.clients.keys import KEY, assertion, document_app
from tests.support.http import CALLBACK, ISSUER, App, error, ok, query
from tests.support.records import claims_of, command

SERVER = "/.well-known/oauth-authorization-server"
EXTRA_GRANTS = [
    *("authorization_code", "refresh_token"),
    "urn:ietf:params:oauth:grant-type:jwt-bearer",
    "urn:ietf:params:oauth:grant-type:device_code",
]


def test_01_no_resource(app, user, tokens):
    assert claims_of(tokens)["aud"] == f"{ISSUER}/mcp"
    other = app.connect(user, resource=f"{ISSUER}/other")
    assert claims_of(ok(app.refresh(other)))["aud"] == f"{ISSUER}/other"


@pytest.mark.parametrize(
    ("configured", "sent"),
    [
        (f"{ISSUER}/mcp", "HTTPS://SITE.test/mcp/"),
        (f"{ISSUER}/mcp", "https://site.test:443/%6Dcp"),
        (f"{ISSUER}/mcp/", f"{ISSUER}/mcp"),
        (ISSUER, f"{ISSUER}/"),
    ],
)
def test_02_resource_respelled(site, app, user, configure, configured, sent):
    configure(RESOURCES=[f"{ISSUER}/other", configured])
    tokens = ok(app.exchange(app.code(user, resource=sent), resource=sent))
    tokens = ok(app.refresh(tokens, resource=sent))
    assert claims_of(tokens)["aud"] == configured
    assert site.accepts(tokens)


def test_03_no_scope(app, user, configure):
    configure(DEFAULT_SCOPES=["read", "write"])
    assert app.connect(user)["scope"] == "read write"


@pytest.mark.parametrize(
    ("asked", "granted"), [("openid email", "read"), ("openid write", "write")]
)
def test_04_unknown_scopes(app, user, asked, granted):
    tokens = app.connect(user, scope=asked)
    assert tokens["scope"] == granted
    assert ok(app.refresh(tokens, scope=asked))["scope"] == granted


def test_05_a_declared_scope_is_no_ceiling(site, user):
    app = site.app(scope="read")
    tokens = app.connect(user, scope="read write offline_access", prompt="consent")
    assert tokens["scope"] == "read write"
    ok(app.refresh(tokens))


def test_06_scopes_replaced_from_the_challenge(site, app, user, tokens):
    challenge = site.call(tokens, "/mcp/write").headers["WWW-Authenticate"]
    stepped_up = app.connect(user, scope=re.search(r'scope="([^"]+)"', challenge)[1])
    assert site.accepts(stepped_up, "/mcp/write")
    assert site.accepts(stepped_up, "/mcp/tools")


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "[::1]"])
def test_07_any_port_on_loopback(site, user, host):
    app = site.app(redirect_uris=[f"http://{host}/callback"])
    assert site.accepts(app.connect(user, redirect_uri=f"http://{host}:53124/callback"))
    for other in (
        f"http://{host}:1/other",
        f"https://{host}/callback",
        "http://127.0.0.2/callback",
    ):
        assert app.visit(user, redirect_uri=other).status_code == 400
    code = app.code(user, redirect_uri=f"http://{host}:1/callback")
    assert app.exchange(code, redirect_uri=f"http://{host}:2/callback").status_code == 400


def test_08_app_schemes(site, user, configure):
    cursor = "cursor://anysphere.cursor-mcp/oauth/callback"
    app = site.app(redirect_uris=[cursor, CALLBACK, "new-app://cb"], application_type="web")
    assert site.browser(user).approve(app.authorize_url()).startswith(f"{cursor}?code=")
    assert app.visit(user, redirect_uri="new-app://cb").status_code == 400
    for never in ("javascript:alert(1)", "data:text/html,x", "file:///x", "http://app.test/cb"):
        assert error(site.register(redirect_uris=[CALLBACK, never]))[1] == "invalid_redirect_uri"
    configure(REDIRECT_SCHEMES=["new-app"])
    assert site.accepts(site.app(redirect_uris=["new-app://cb"]).connect(user))
    assert app.visit(user).status_code == 400


def test_09_grant_types_that_we_do_not_serve(site, user, fetcher):
    registered = site.register(grant_types=[*EXTRA_GRANTS, "client_credentials"]).json()
    assert registered["grant_types"] == ["authorization_code", "refresh_token"]
    assert site.accepts(document_app(site, fetcher, grant_types=EXTRA_GRANTS).connect(user))


def test_10_authorization_code_alone(site, user):
    app = site.app(grant_types=["authorization_code"])
    ok(app.refresh(app.connect(user)))


@pytest.mark.parametrize("audience", [ISSUER, f"{ISSUER}/oauth/token"])
@pytest.mark.parametrize(
    "methods",
    [
        {"token_endpoint_auth_method": "private_key_jwt"},
        {"token_endpoint_auth_methods_supported": ["none", "private_key_jwt"]},
    ],
)
def test_11_private_key_jwt_from_a_document(site, user, fetcher, methods, audience):
    fetcher.documents["https://app.test/jwks"] = KEY.jwks
    app = document_app(site, fetcher, jwks_uri="https://app.test/jwks", **methods)
    proof = assertion(app, aud=audience)
    tokens = ok(app.exchange(app.code(user), **proof))
    assert error(app.refresh(tokens, **proof)) == (401, "invalid_client")


@pytest.mark.parametrize("registered", ["client_secret_basic", "client_secret_post"])
def test_12_either_secret_transport(site, user, registered):
    app = site.app(token_endpoint_auth_method=registered)
    ok(app.refresh(app.connect(user), auth=(app.client_id, app.secret)))


def test_13_no_auth_method(site):
    body = site.register(token_endpoint_auth_method=None).json()
    assert (body["token_endpoint_auth_method"], len(body["client_secret"])) == (
        "client_secret_basic",
        43,
    )
    assert "client_secret" not in site.register(token_endpoint_auth_method="none").json()


@pytest.mark.parametrize("name", ["token", "register", "revoke", "introspect", "authorize"])
def test_14_trailing_slash(site, name):
    method = "GET" if name == "authorize" else "POST"
    answers = [site.http.request(method, f"/oauth/{name}{slash}") for slash in ("", "/")]
    assert answers[0].status_code == answers[1].status_code in (400, 401)
    for path in (f"{SERVER}/", "/.well-known/jwks.json/"):
        ok(site.http.get(path))
    assert site.http.post("/mcp/").status_code == 401


def test_15_probes_and_guesses(site, user, settings):
    assert ok(site.http.get(f"{SERVER}/mcp")) == ok(site.http.get(SERVER))
    metadata = {"redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"}
    app = App(site, site.http.post("/register", json=metadata).json()["client_id"])
    code = query(site.browser(user).approve(app.authorize_url().removeprefix("/oauth")))["code"]
    ok(app.post("/token", grant_type="authorization_code", code=code, code_verifier="v" * 43))
    settings.ROOT_URLCONF = "project.urls"
    assert site.http.get("/token").status_code == 404


@pytest.mark.parametrize("issuer", [ISSUER, f"{ISSUER}/"])
def test_16_one_spelling(site, app, user, configure, issuer):
    configure(ISSUER=issuer)
    resource = ok(site.http.get("/.well-known/oauth-protected-resource/mcp"))
    answer = query(site.browser(user).approve(app.authorize_url()))
    claims = claims_of(ok(app.exchange(answer["code"])))
    issuers = [ok(site.http.get(SERVER))["issuer"], *resource["authorization_servers"]]
    assert {*issuers, answer["iss"], claims["iss"]} == {issuer}
    assert resource["resource"] == claims["aud"] == f"{ISSUER}/mcp"


def test_17_no_partial_openid_configuration(site):
    for suffix in ("", "/mcp"):
        assert site.http.get(f"/.well-known/openid-configuration{suffix}").status_code == 404


def test_18_what_documents_depend_on(site, app, user):
    server = ok(site.http.get(SERVER))
    assert "none" in server["token_endpoint_auth_methods_supported"]
    assert server["authorization_response_iss_parameter_supported"] is True
    assert server["client_id_metadata_document_supported"] is True
    browser = site.browser(user)
    assert query(browser.submit(browser.get(app.authorize_url()), deny="1"))["iss"] == ISSUER


@pytest.mark.parametrize("path", ["/mcp", "/mcp/async", "/oauth/token", "/oauth/register", SERVER])
def test_19_cors(site, path):
    origin = {"Origin": "http://localhost:6274"}
    asks = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "mcp-param-x",
    }
    preflight = site.http.options(path, headers=origin | asks)
    assert preflight.status_code == 204
    allowed = preflight.headers["Access-Control-Allow-Headers"].lower().split(", ")
    assert {"authorization", "mcp-protocol-version", "mcp-name", "mcp-param-x"} <= set(allowed)
    for response in (preflight, site.http.post(path, headers=origin)):
        assert response.headers["Access-Control-Allow-Origin"] == "*"
        assert "WWW-Authenticate" in response.headers["Access-Control-Expose-Headers"]
        assert "Access-Control-Allow-Credentials" not in response.headers


def test_20_popups_keep_their_opener(site, app, user):
    browser = site.browser(user)
    consent = browser.get(app.authorize_url())
    to_login = app.visit(None)
    login = site.http.get(to_login.headers["Location"])
    failure = app.visit(user, client_id="x")
    for response in (to_login, login, consent, browser.submit(consent, allow="1"), failure):
        assert response.headers["Cross-Origin-Opener-Policy"] == "unsafe-none"


def test_21_strict_host_headers(site, app, user, settings):
    settings.SECURE_REFERRER_POLICY = "no-referrer"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "tests.site.middleware.strict_csp"]
    browser = site.browser(user)
    page = browser.get(app.authorize_url())
    assert "form-action" in browser.get("/").headers["Content-Security-Policy"]
    assert "form-action" not in page.headers["Content-Security-Policy"]
    assert page.headers["Referrer-Policy"] == "same-origin"
    assert browser.submit(page, allow="1").status_code == 302


def test_22_several_processes_share_a_token(site, app, tokens, configure):
    configure(REFRESH_GRACE_SECONDS=60)
    ahead = ok(app.refresh(ok(app.refresh(tokens))))
    assert ok(app.refresh(tokens))["refresh_token"] == ahead["refresh_token"]


def test_23_registers_on_every_start(site, app, user, advance, tokens):
    unused = site.app()
    advance(days=365)
    command("reap_tokens")
    assert Client.objects.get().client_id == app.client_id
    assert site.accepts(unused.connect(user))


def test_24_document_blocked(site, user, fetcher, advance):
    app = document_app(site, fetcher)
    tokens = app.connect(user)
    fetcher.documents.clear()
    advance(days=1)
    ok(app.refresh(tokens))


def test_25_a_refresh_that_cannot_help(site, app, user, configure):
    tokens = app.connect(user, resource=f"{ISSUER}/other")
    configure(RESOURCES=[f"{ISSUER}/mcp"])
    assert site.call(tokens, "/mcp").status_code == 401
    assert error(app.refresh(tokens)) == (400, "invalid_grant")
