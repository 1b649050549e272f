import logging

import pytest

from mcp_oauth.models import UpstreamIdentity, UpstreamSession
from mcp_oauth.testing import token_for
from mcp_oauth.upstream import Credential
from tests.clients.keys import Key
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, error, ok, query
from tests.support.records import claims_of, command, database_dump, family_of
from tests.upstream.conftest import answer_to_client, link, to_callback, upstream_token

pytestmark = pytest.mark.usefixtures("use_provider")


@pytest.mark.parametrize("oidc", [False, True])
def test_the_whole_flow_leaks_nothing(site, app, user, superuser, use_provider, oidc, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "mcp_oauth")
    use_provider(oidc=oidc)
    assert "sign in at acme" in app.visit(user).text
    tokens = link(app, user)
    for path in ("/mcp/upstream", "/mcp/upstream-async"):
        assert upstream_token(site, tokens, path) == "upstream-access-1"
    session = UpstreamSession.objects.get()
    subject = "subject-1" if oidc else ""
    assert (session.user, session.subject, session.family) == (user, subject, family_of(tokens))
    assert (
        claims_of(tokens)["tsid"] == claims_of(ok(app.refresh(tokens)))["tsid"] == str(session.pk)
    )
    admin = site.browser(superuser).get(f"/admin/mcp_oauth/tokenfamily/{session.family_id}/change/")
    assert f"acme: {subject}" in admin.text
    shown = (tokens, claims_of(tokens), admin.text, database_dump(), caplog.text)
    for text in map(str, (*shown, Credential("upstream-access-1"))):
        assert "upstream-access" not in text
        assert "upstream-refresh" not in text


def test_each_client_needs_our_consent_first(site, app, user, provider):
    link(app, user)
    browser = site.browser(user)
    page = browser.get(site.app().authorize_url())
    assert query(browser.submit(page, deny="1"))["error"] == "access_denied"
    assert provider.issued == 1


def test_state_works_only_in_its_browser(site, app, user, advance):
    browser = site.browser(user)
    first, second, third = (to_callback(browser, app) for _ in range(3))
    assert site.browser(user).get(first).status_code == 400
    assert "code" in query(browser.get(first))
    assert "code" in query(browser.get(second))
    advance(minutes=15)
    assert browser.get(third).status_code == 400
    assert browser.get("/oauth/callback").status_code == 400


def test_the_user_may_not_change_midway(site, app, user):
    browser = site.browser(user)
    callback = to_callback(browser, app)
    browser.http.cookies.set("sessionid", site.browser(UserFactory()).http.cookies["sessionid"])
    assert query(browser.get(callback))["error"] == "access_denied"


def test_a_denial_reaches_the_client(site, app, user):
    browser = site.browser(user)
    answer = query(browser.get(to_callback(browser, app).replace("code=", "error=")))
    assert (answer["error"], answer["state"], answer["iss"]) == ("access_denied", "xyz", ISSUER)


def test_an_outage_while_signing_in(app, user, provider):
    provider.failure = (503, "Down")
    assert answer_to_client(app, user)["error"] == "temporarily_unavailable"


@pytest.mark.parametrize(
    "claims",
    [
        *({"nonce": "other"}, {"nonce": None}, {"aud": "other"}, {"iss": "https://other.test"}),
        *(
            {"exp": 1},
            {"sub": None},
            {"aud": ["site", "other"], "azp": "other"},
            {"aud": ["site", "other"]},
            "forged",
            "absent",
        ),
    ],
)
def test_the_id_token_is_checked(app, user, provider, use_provider, claims):
    use_provider(oidc=True)
    if claims == "forged":
        provider.signing_key = Key("provider")
    elif claims == "absent":
        provider.shape = lambda tokens, is_refresh: tokens | {"id_token": None}
    else:
        provider.claims = claims
    assert answer_to_client(app, user)["error"] == "access_denied"
    assert not UpstreamSession.objects.exists()


def test_a_new_key_at_the_provider(app, user, provider, use_provider):
    use_provider(oidc=True)
    link(app, user)
    provider.key = provider.signing_key = Key("next")
    assert "code" in answer_to_client(app, user)


@pytest.mark.parametrize("suffix", ["", "&iss=https://other.test"])
def test_an_answer_from_another_issuer(site, app, user, provider, use_provider, suffix):
    provider.discovery = {"authorization_response_iss_parameter_supported": True}
    use_provider(oidc=True)
    browser = site.browser(user)
    assert query(browser.get(to_callback(browser, app) + suffix))["error"] == "access_denied"
    assert provider.issued == 0


@pytest.mark.parametrize(
    "discovery", [{"issuer": "https://other.test"}, {"token_endpoint": "ftp://x"}]
)
def test_a_bad_discovery_document(site, app, user, provider, use_provider, discovery):
    provider.discovery = discovery
    use_provider(oidc=True)
    answer = query(site.browser(user).approve(app.authorize_url()))
    assert answer["error"] == "temporarily_unavailable"


@pytest.mark.parametrize("oidc", [False, True])
def test_the_provider_as_the_login(site, app, provider, use_provider, oidc):
    def admit(*, provider, claims):
        return provider == "acme" and claims["email"] == "same@mail.test" and claims["sub"] != "out"

    def user_for(subject, signed_in=None):
        provider.subject = subject
        return ok(site.call(link(app, signed_in)))["user"]

    use_provider(oidc=oidc, SIGN_IN=True, ADMIT=admit)
    existing = UserFactory(email="same@mail.test")
    first = user_for("a")
    assert first == user_for("a", signed_in=existing)
    assert len({first, user_for("A"), existing.username}) == 3
    assert not UpstreamIdentity.objects.first().user.has_usable_password()
    provider.subject = "out"
    assert answer_to_client(app, None)["error"] == "access_denied"
    assert UpstreamIdentity.objects.count() == 2
    assert app.visit(None, response_type="x").status_code == 400  # No open redirect.
    provider.subject = "a"
    type(existing).objects.update(is_active=False)
    assert answer_to_client(app, None)["error"] == "access_denied"


def test_authorizing_again_makes_a_fresh_session(site, app, user):
    first, second = link(app, user), link(app, user)
    assert claims_of(first)["tsid"] != claims_of(second)["tsid"]
    app.revoke(first["refresh_token"])
    assert str(UpstreamSession.objects.get().pk) == claims_of(second)["tsid"]
    assert upstream_token(site, second) == "upstream-access-2"


def test_tokens_are_useless_in_another_row(site, app, user):
    own, theirs = link(app, user), link(app, UserFactory())
    stolen = family_of(theirs).upstream_session.encrypted_tokens
    UpstreamSession.objects.update(encrypted_tokens=stolen)
    assert site.call(own, "/mcp/upstream").status_code == 401


def test_reencrypt_covers_sessions(site, app, user, configure, settings):
    tokens = link(app, user)
    configure(ENCRYPTION_KEYS=["k" * 32])
    assert command("mcp_keys", "reencrypt", "--json") == {"reencrypted": 3}
    settings.SECRET_KEY = "another-" * 8
    assert upstream_token(site, tokens) == "upstream-access-1"


def test_a_family_from_before_the_provider_was_configured(site, app, user, configure, use_provider):
    configure(RESOURCES=[f"{ISSUER}/mcp"])
    first, second = app.connect(user), app.connect(user)
    use_provider()
    assert not site.accepts(first)
    assert error(app.refresh(second)) == (400, "invalid_grant")


def test_token_for(site, user):
    assert upstream_token(site, token_for(user, upstream_token="fake")) == "fake"


def test_a_plain_provider_beside_another(site, app, user, provider, configure):
    configure(UPSTREAMS={"acme": provider.settings(), "second": provider.settings()})
    browser = site.browser(user)
    assert "error" in query(browser.get(f"{to_callback(browser, app)}&iss=https://other.test"))
    assert "code" in query(browser.get(f"{to_callback(browser, app)}&iss={provider.url}/x"))
