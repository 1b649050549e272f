"""Seeded nonsense gets a clear refusal, never a 500."""

import base64
import json
from urllib.parse import urlencode

import jwt
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from jwt.utils import base64url_encode

from mcp_oauth.clients import redirects
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.models import Counter
from mcp_oauth.strings import uris
from tests.clients.keys import KEY, assertion
from tests.company.idp import (
    ID_JAG,
    IDP_KEY,
    Device,
    claims_for,
    device_app,
    redeem,
    trusted,
    verified_person,
)
from tests.support.http import CALLBACK, ISSUER, VERIFIER, App, query, visit
from tests.support.http import given as present
from tests.support.records import command
from tests.survival import rounds
from tests.upstream.provider import Provider

fuzz = settings(
    max_examples=rounds(40, 2000),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
PIECES = [
    *("http://", "https://", "cursor://", "[", "]", "::1", ":", ":99999", "@", "\\", "/", "?", "#"),
    *(
        "%",
        "%00",
        "%ff",
        "\0",
        "\r\n",
        " ",
        "\ud800",
        "é",
        "\u212a",
        "localhost",
        "site.test",
        "..",
    ),
    *("'", '"', "<b>", "{}", "-1", "9" * 400, "a" * 9000),
]
TEXT = st.text(max_size=20) | st.lists(st.sampled_from(PIECES), max_size=6).map("".join)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXT, inner, max_size=3),
    max_leaves=6,
)
BYTES = TEXT.map(lambda text: text.encode(errors="surrogatepass")) | st.binary(max_size=40)


def mutated(good, values):
    """A good request with a few of its fields replaced."""
    return st.dictionaries(st.sampled_from(sorted(good)), values, max_size=2).map(good.__or__)


def encoded(fields):
    return urlencode(fields, doseq=True, errors="surrogatepass")


def check(response):
    Counter.objects.all().delete()  # Or a cooldown would shield the code behind it.
    assert response.status_code < 500, response.text


@pytest.mark.parametrize(
    "grant", ["authorization_code", "refresh_token", "client_credentials", "revoke", "introspect"]
)
def test_form_endpoints(site, user, grant):
    options = ["--client-credentials", "--introspect", "--resource", f"{ISSUER}/mcp"]
    made = command("mcp_clients", "setup", *options, "--redirect-uri", CALLBACK, "--json")
    app = App(site, made["client_id"], made["client_secret"])
    good = app.connect(user) | {"client_id": app.client_id, "client_secret": app.secret}
    good |= {"grant_type": grant, "code": app.code(user), "code_verifier": VERIFIER, "token": "t"}
    good |= {"redirect_uri": CALLBACK, "resource": f"{ISSUER}/mcp", "client_assertion": ""}
    path = f"/oauth/{grant if '_' not in grant else 'token'}"

    @fuzz
    @given(mutated(good, TEXT | st.lists(TEXT, max_size=2)).map(encoded) | BYTES)
    def send(body):
        check(site.http.post(path, content=body))

    send()


@pytest.mark.parametrize("path", ["device_authorization", "token"])
def test_device_endpoints(site, user, configure, path):
    configure(DEVICE_FLOW=True, OPENID_CLAIMS=verified_person)
    device = Device(device_app(site))
    good = {"grant_type": DEVICE_CODE, "device_code": device.codes["device_code"]}
    good |= {"client_id": device.app.client_id, "resource": f"{ISSUER}/mcp", "scope": "openid"}

    @fuzz
    @given(mutated(good, TEXT | st.lists(TEXT, max_size=2)).map(encoded) | BYTES)
    def send(body):
        check(site.http.post(f"/oauth/{path}", content=body))

    send()


@pytest.mark.parametrize("kind", ["enterprise", "workload"])
def test_identity_assertions(site, app, user, configure, kind):
    configure(TRUSTED_ISSUERS={"corp": trusted(KIND=kind)})
    claims = claims_for(app, user, nbf=0, resource=f"{ISSUER}/mcp", scope="read")
    header = {"alg": "ES256", "kid": "idp", "typ": "JWT" if kind == "workload" else ID_JAG}
    signer = jwt.get_algorithm_by_name("ES256")

    @fuzz
    @given(mutated(claims, JSON), st.just(header) | mutated(header | {"b64": True}, JSON))
    def send(claims, header):
        signed = b".".join(base64url_encode(json.dumps(each).encode()) for each in (header, claims))
        signature = base64url_encode(signer.sign(signed, IDP_KEY.private))
        check(redeem(app, (signed + b"." + signature).decode()))

    send()


@pytest.mark.parametrize("path", ["authorize", "callback", "connections", "device"])
def test_pages(site, app, user, configure, path):
    provider = {"CLIENT_ID": "a", "CLIENT_SECRET": "b", "PRESET": "github"}
    configure(UPSTREAMS={"unused": provider}, DEVICE_FLOW=True, OPENID_CLAIMS=verified_person)
    browser, good = (
        site.browser(user),
        query(app.authorize_url(scope="read", resource=f"{ISSUER}/mcp")),
    )
    csrf = browser.get(app.authorize_url()).cookies["csrftoken"]
    optional = ["page", "disconnect", "code", "user_code", "nonce", "prompt", "max_age"]

    @fuzz
    @given(mutated(good | dict.fromkeys(optional, ""), TEXT), st.booleans())
    def send(fields, is_post):
        if not is_post and len(encoded(fields)) < 60_000:
            return check(browser.get(f"/oauth/{path}?{encoded(fields)}"))
        headers = {"Content-Type": "application/x-www-form-urlencoded", "Origin": ISSUER}
        body = encoded(fields | {"csrfmiddlewaretoken": csrf, "allow": "1"})
        return check(browser.http.post(f"/oauth/{path}", content=body, headers=headers))

    send()


def test_registration(site):
    good = {"redirect_uris": [CALLBACK], "token_endpoint_auth_method": "private_key_jwt"}
    good |= dict.fromkeys(["client_name", "grant_types", "scope", "jwks_uri", "software_id"])
    keys = mutated(KEY.jwks["keys"][0] | {"alg": None, "n": None, "use": "sig"}, JSON)

    @fuzz
    @given(
        mutated(good | {"jwks": KEY.jwks}, JSON)
        | keys.map(lambda key: good | {"jwks": {"keys": [key]}})
        | TEXT.map(lambda uri: {"redirect_uris": [uri]})
        | JSON
    )
    def send(body):
        check(site.http.post("/oauth/register", content=json.dumps(body)))

    send()


def test_assertions(site):
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)

    def part(value):
        return base64.urlsafe_b64encode(json.dumps(value).encode()).rstrip(b"=").decode()

    _, payload, signature = assertion(app)["client_assertion"].split(".")
    claims = json.loads(base64.urlsafe_b64decode(payload + "==")) | {"nbf": 0, "iat": 0}
    header = {"alg": "ES256", "kid": "first", "typ": "JWT", "crit": [], "b64": True}

    @fuzz
    @given(
        mutated(claims, JSON).map(
            lambda c: jwt.PyJWS().encode(json.dumps(c).encode(), KEY.private, "ES256")
        )
        | mutated(header, JSON).map(lambda h: f"{part(h)}.{payload}.{signature}"),
        st.sampled_from([app.client_id, None]),
    )
    def send(signed, client_id):
        check(app.revoke("x", client_assertion=signed, client_id=client_id))

    send()


def test_headers_and_guarded_bodies(site, client, tokens, configure):
    configure(TRUSTED_PROXIES=["127.0.0.1"], ALLOWED_ORIGINS=[], UPSTREAM_TOKEN_ENDPOINT=True)
    configure(OPENID_CLAIMS=verified_person)
    schemes = st.sampled_from([b"", b"Bearer ", b"Basic "])
    values = st.tuples(schemes, BYTES | BYTES.map(base64.b64encode)).map(b"".join)
    names = ["Authorization", "Origin", "X-Forwarded-For", "Access-Control-Request-Headers"]
    paths = ["/mcp/echo", "/oauth/revoke", "/internal/upstream-tokens/x", "/.well-known/jwks.json"]

    @fuzz
    @given(
        st.dictionaries(st.sampled_from(names), values, max_size=2),
        st.sampled_from([*paths, "/oauth/userinfo"]),
        st.sampled_from(["GET", "POST", "OPTIONS"]),
        mutated({"method": "tools/call", "params": {"name": "erase"}}, JSON) | JSON,
    )
    def send(headers, path, method, message):
        check(site.call(tokens, "/mcp/tools", content=json.dumps(message)))
        # Django's client, since httpx2 will not send most of these.
        raw = {name: value.decode("latin-1") for name, value in headers.items()}
        check(client.generic(method, path, secure=True, headers=raw | {"Host": "site.test"}))

    send()


@fuzz
@given(TEXT | TEXT.map("https://a.test".__add__) | TEXT.map("http://localhost".__add__))
@example("http://[")
def test_uri_normalisers(uri):
    canonical = uris.canonical(uri)
    if canonical is not None:
        assert uris.canonical(canonical) == canonical
        assert uris.origin(canonical) == uris.origin(uri)
    if redirects.is_acceptable(uri):
        assert uri.isascii()
        assert uri.isprintable()
        assert not set(uri) & set('\\# "<>')
        assert uris.is_loopback(uri) or not uri.lower().startswith("http:")


def test_a_providers_answers(site, app, user, configure):
    with Provider() as provider:
        fields = ["access_token", "refresh_token", "id_token", "expires_in", "authed_user", "error"]
        listed = ["issuer", "token_endpoint_auth_methods_supported"]

        @settings(fuzz, max_examples=rounds(20, 300))
        @given(mutated(dict.fromkeys(fields), JSON), mutated(dict.fromkeys(listed), JSON), TEXT)
        def send(answer, discovery, iss):
            provider.shape = lambda tokens, is_refresh: tokens | present(answer)
            provider.discovery = present(discovery)
            resources = [{"URL": f"{ISSUER}/mcp", "UPSTREAM": "acme"}]
            configure(UPSTREAMS={"acme": provider.settings(oidc=True)}, RESOURCES=resources)
            browser = site.browser(user)
            onward = browser.approve(app.authorize_url())
            if onward.startswith(provider.url):
                back = visit(onward).headers["Location"]
                check(browser.get(f"{back}&{encoded({'iss': iss[:100]})}"))

        send()
