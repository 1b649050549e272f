"""What the standards let a provider do either works, or the operator is told why not."""

import jwt
import pytest

from mcp_oauth.models import AuditEvent, UpstreamSession
from tests.clients.keys import Key
from tests.support.http import ISSUER, ok, query
from tests.upstream.conftest import answer_to_client, credential_of, link, to_callback
from tests.upstream.test_options import problems

pytestmark = pytest.mark.usefixtures("use_provider")
LONG_SECRET = "é" + "s" * 64
CROSS_SITE = {"Origin": "https://provider.test", "Sec-Fetch-Site": "cross-site"}


def told():
    assert not UpstreamSession.objects.exists()
    return AuditEvent.objects.get(kind="refusal").detail


def signed_with(provider, secret, algorithm):
    def shape(tokens, is_refresh):
        claims = jwt.decode(tokens["id_token"], options={"verify_signature": False})
        return tokens | {"id_token": jwt.encode(claims, secret, algorithm)}

    provider.shape = shape


@pytest.mark.parametrize("options", [{}, {"oidc": True}, {"PRESET": "slack"}], ids=str)
def test_a_public_app(app, user, provider, use_provider, advance, options):
    provider.secret = None
    use_provider(AUTH_METHOD="none", CLIENT_SECRET="", **options)
    tokens = link(app, user)
    advance(hours=1)
    assert credential_of(tokens).bearer_token == "upstream-access-2"
    assert provider.exchanges[0]["code_verifier"]
    assert provider.exchanges[0]["client_id"] == provider.refreshes[0]["client_id"] == "site"


def test_slack_gets_no_pkce_beside_a_secret(app, user, provider, use_provider):
    use_provider(PRESET="slack")
    link(app, user)
    assert not [name for name in provider.asked | provider.exchanges[0] if name.startswith("code_")]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"CLIENT_SECRET": ""}, '"AUTH_METHOD": "none"'),
        ({"AUTH_METHOD": "none"}, "is not sent"),
        ({"AUTH_METHOD": "none", "CLIENT_SECRET": "", "PKCE": False}, "stolen code"),
        ({"AUTH_METHOD": "private_key_jwt"}, "one of client_secret_basic"),
        ({"AUTHORIZE_PARAMS": {"response_mode": "fragment"}}, "query or form_post"),
        ({"AUTHORIZE_PARAMS": {"response_mode": "query.jwt"}}, "query or form_post"),
        ({"AUTHORIZE_URL": "https://a.test/a?state=fixed"}, "flow itself"),
        ({"TOKEN_URL": "https://a.test/t?client_secret=x"}, "flow itself"),
        ({"TOKEN_URL": "http://a.test/t?p=1"}, "an https URL"),
    ],
    ids=range(9),
)
def test_what_cannot_work_is_named_in_the_settings(options, said):
    assert said in str(problems(**options))


@pytest.mark.parametrize("own_callback", [False, True])
def test_form_post(site, app, user, provider, use_provider, own_callback):
    mode = {"response_mode": "form_post"}
    use_provider(oidc=True, AUTHORIZE_PARAMS=mode, OWN_CALLBACK=own_callback)
    provider.discovery = {"authorization_response_iss_parameter_supported": True}
    browser = site.browser(user)
    callback = to_callback(browser, app)
    form = query(callback) | {"iss": provider.url, "id_token": "not-for-a-url"}
    # Another site's POST brings no Lax cookie.
    posted = site.session().post(callback.partition("?")[0], data=form, headers=CROSS_SITE)
    onward = posted.headers["Location"]
    assert (posted.status_code, provider.exchanges) == (303, [])
    assert onward.startswith(f"{ISSUER}/oauth/callback")
    assert "not-for-a-url" not in onward
    assert site.browser(user).get(onward).status_code == 400
    assert site.accepts(ok(app.exchange(query(browser.get(onward))["code"])))


@pytest.mark.parametrize("algorithm", ["HS256", "HS384", "HS512"])
def test_an_id_token_under_the_secret(app, user, provider, use_provider, advance, algorithm):
    provider.secret = LONG_SECRET
    use_provider(oidc=True)
    signed_with(provider, LONG_SECRET, algorithm)
    tokens = link(app, user)
    advance(hours=1)
    assert credential_of(tokens).bearer_token == "upstream-access-2"
    assert "/jwks" not in provider.paths  # Such a provider may publish none.


@pytest.mark.parametrize(
    ("secret", "signer", "claims", "said"),
    [
        (LONG_SECRET, "x" * 64, {}, "Signature"),
        (LONG_SECRET, LONG_SECRET, {"aud": "other", "azp": "site"}, "Audience"),
        (LONG_SECRET, LONG_SECRET, {"exp": 1}, "expired"),
        (LONG_SECRET, LONG_SECRET, {"exp": None}, "exp"),
        (LONG_SECRET, LONG_SECRET, {"iss": "https://other.test"}, "https://other.test"),
        (LONG_SECRET, LONG_SECRET, {"nonce": None}, "no nonce"),
        ("s" * 31, "s" * 32, {}, "32 bytes"),
        (None, "s" * 32, {}, "32 bytes"),
    ],
    ids=range(8),
)
def test_such_a_token_is_checked(app, user, provider, use_provider, secret, signer, claims, said):
    provider.secret, provider.claims = secret, claims
    use_provider(oidc=True, **{} if secret else {"AUTH_METHOD": "none", "CLIENT_SECRET": ""})
    signed_with(provider, signer, "HS256")
    assert answer_to_client(app, user)["error"] == "access_denied"
    assert said in told()


@pytest.mark.parametrize(
    ("answer", "said"),
    [
        ({"id_token": None}, "sent none"),
        ({"id_token": "a.b.c.d.e"}, "encrypted"),
        ({"id_token": jwt.encode({}, None, "none")}, "algorithm, none,"),
        ({"token_type": "DPoP"}, "bearer tokens"),
        ({"error": "invalid_client"}, "AUTH_METHOD, which is client_secret_basic"),
    ],
    ids=range(5),
)
def test_an_answer_that_cannot_be_used(app, user, provider, use_provider, answer, said):
    use_provider(oidc=True)
    provider.shape = lambda tokens, _: tokens | answer
    assert "error" in answer_to_client(app, user)
    assert said in told()


@pytest.mark.parametrize("name", ["authorization_endpoint", "token_endpoint", "jwks_uri"])
def test_a_missing_endpoint_is_named(site, app, user, provider, use_provider, name):
    provider.discovery = {name: None}
    use_provider(oidc=True)
    assert "error" in query(site.browser(user).approve(app.authorize_url()))
    assert name in told()


def test_an_error_that_comes_without_state(site):
    assert site.http.get("/oauth/callback?error=invalid_scope").status_code == 400
    assert "invalid_scope" in told()


@pytest.mark.parametrize("fault", [None, "key", "aud", "iss", "sub"])
def test_signed_userinfo(app, provider, use_provider, fault):
    claims = {"iss": provider.url, "aud": "site", "sub": provider.subject, "team": "ours"}
    key = Key("provider") if fault == "key" else provider.key
    signed = jwt.encode(claims | {str(fault): "other"}, key.private, "ES256", {"kid": key.kid})
    provider.userinfo = (200, signed, {"Content-Type": "application/jwt; charset=utf-8"})
    use_provider(oidc=True, SIGN_IN=True, ADMIT=lambda claims: claims["team"] == "ours")
    assert ("code" in answer_to_client(app, None)) is (fault is None)
    assert not fault or "userinfo" in told()


def test_endpoints_with_a_query(site, app, provider, use_provider):
    paths = ("authorize", "token", "userinfo")
    urls = {f"{path.upper()}_URL": f"{provider.url}/{path}?p=policy" for path in paths}
    use_provider(SIGN_IN=True, ADMIT=lambda: True, **urls)
    provider.userinfo = (302, "", {"Location": "/elsewhere"})
    assert "error" in answer_to_client(app, None)
    assert told() == f"{provider.url}/userinfo: HTTP 302. Redirects are not followed."
    provider.userinfo = None
    assert site.accepts(link(app, None))
    assert [each["p"] for each in provider.queries] == ["policy"] * 6
