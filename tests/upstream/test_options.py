"""The settings for a provider's habits, and what a credential carries."""

import json

import pytest

from mcp_oauth.conf.parsing import parse
from mcp_oauth.models import UpstreamLogin, UpstreamSession
from mcp_oauth.storage.encryption import cipher
from tests.support.http import ISSUER, query
from tests.support.records import database_dump
from tests.upstream.conftest import answer_to_client, credential_of, link, to_callback

pytestmark = pytest.mark.usefixtures("use_provider", "advance")
URLS = {"AUTHORIZE_URL": "https://a.test/a", "TOKEN_URL": "https://a.test/t"}


def problems(**options):
    entry = {"CLIENT_ID": "id", "CLIENT_SECRET": "secret", **URLS, **options}
    return parse({"ISSUER": ISSUER, "UPSTREAMS": {"p": entry}})[1]


def test_settings_ask_only_what_the_flow_needs():
    assert not problems()
    assert not problems(PRESET="github")
    assert not problems(PRESET="github", SIGN_IN=True, ADMIT=bool, IDENTIFY=dict)
    assert not problems(PRESET="snowflake", SIGN_IN=True, ADMIT=bool)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"TOKEN_PARAMS": {"redirect_uri": "x"}}, "flow itself"),
        ({"TOKEN_PARAMS": {"client_secret": "x"}}, "flow itself"),
        ({"PRESET": "entra", "TOKEN_PARAMS": {"scope": "x"}}, "flow itself"),
        ({"TOKEN_PARAMS": {"audience": 1}}, "not a string"),
        ({"SIGN_IN": True, "ADMIT": bool}, "IDENTIFY"),
        ({"PRESET": "github", "SIGN_IN": True, "ADMIT": bool}, "all of a preset's URLs"),
        ({"ASSUMED_TOKEN_SECONDS": 0}, "positive"),
    ],
)
def test_wrong_settings(options, said):
    assert said in str(problems(**options))


def test_token_params_and_no_pkce(app, user, provider, use_provider, advance):
    extra = {"audience": "a b&c", "headers": "x"}
    use_provider(TOKEN_PARAMS=extra, PKCE=False, AUTH_METHOD="client_secret_post")
    tokens = link(app, user)
    advance(hours=1)
    assert credential_of(tokens).bearer_token == "upstream-access-2"
    for form in (*provider.exchanges, *provider.refreshes):
        assert extra.items() <= form.items()
    assert not [name for name in provider.asked | provider.exchanges[0] if name.startswith("code_")]


@pytest.mark.parametrize(("given", "number"), [(None, 2), (3600, 1)])
def test_an_assumed_lifetime(app, user, provider, use_provider, advance, given, number):
    use_provider(ASSUMED_TOKEN_SECONDS=600)
    provider.lifetime = given
    tokens = link(app, user)
    advance(seconds=600)
    assert credential_of(tokens).bearer_token == f"upstream-access-{number}"


def test_a_refresh_keeps_what_it_omits(app, user, provider, advance):
    more = iter([{"scope": "a,b c", "host": "one", "org": "o"}, {"host": "two"}, {"scope": ["a"]}])
    provider.shape = lambda tokens, _: tokens | next(more)
    tokens = link(app, user)
    for scopes, host in (("abc", "one"), ("abc", "two"), ("a", "two")):
        credential = credential_of(tokens)
        assert (credential.scopes, credential.fields) == (tuple(scopes), {"host": host, "org": "o"})
        advance(hours=1)


def test_fields_hold_no_tokens_and_are_bounded(app, user, provider):
    more = {
        "bot": {"id": "B", "access_token": "another", "more": [{"client_secret": "hush"}]},
        "link": "https://a.test/?key=upstream-access-1",
        "proof": "eyJhbGciOiJub25lIn0.e30.",
        "large": "x" * 9000,
        "odd": float("nan"),
        "instance_url": "https://org.test",
    }
    provider.shape = lambda tokens, _: tokens | more
    fields = credential_of(link(app, user)).fields
    assert fields == {"bot": {"id": "B", "more": [{}]}, "instance_url": "https://org.test"}
    assert "org.test" not in str(database_dump())


def test_what_is_stored_suits_the_first_release(site, app, user, use_provider):
    use_provider(OWN_CALLBACK=True)
    tokens = link(app, user)
    UpstreamLogin.objects.all().delete()
    to_callback(site.browser(user), app)
    remembered = json.loads(cipher().decrypt(UpstreamLogin.objects.get().encrypted_request))
    assert set(remembered["visit"]) == {"client_state", "user_id", "verifier", "nonce"}
    payload = json.loads(cipher().decrypt(UpstreamSession.objects.get().encrypted_tokens))
    assert set(payload["tokens"]) == {"access_token", "refresh_token", "id_token", "lifetime"}
    old = json.dumps({key: payload[key] for key in ("owner", "tokens")})
    UpstreamSession.objects.update(encrypted_tokens=cipher().encrypt(old.encode()).decode())
    credential = credential_of(tokens)
    assert (credential.scopes, credential.fields) == ((), {})


@pytest.mark.parametrize("hook", [lambda: None, dict, lambda: {"sub": ""}, lambda: 1 / 0])
def test_a_hook_that_names_nobody(app, use_provider, hook):
    use_provider(SIGN_IN=True, ADMIT=lambda: True, IDENTIFY=hook)
    assert answer_to_client(app, None)["error"] == "temporarily_unavailable"
    assert not UpstreamSession.objects.exists()


def test_a_hook_beside_an_id_token(app, use_provider):
    options = {"oidc": True, "SIGN_IN": True, "ADMIT": lambda claims: claims["team"] == "ours"}
    use_provider(IDENTIFY=lambda: {"team": "ours"}, **options)
    assert "code" in answer_to_client(app, None)
    use_provider(IDENTIFY=lambda: {"team": "ours", "sub": "other"}, **options)
    assert answer_to_client(app, None)["error"] == "access_denied"


@pytest.mark.parametrize("slash", ["", "/"])
def test_its_own_callback(site, app, user, provider, use_provider, slash):
    browser = site.browser(user)
    assert browser.get("/oauth/callback/acme").status_code == 404
    begun_before = to_callback(browser, app)
    use_provider(OWN_CALLBACK=True)
    assert "code" in query(browser.get(begun_before))
    assert "code" in query(browser.get(to_callback(browser, app).replace("?", f"{slash}?")))
    shared = f"{ISSUER}/oauth/callback"
    assert [form["redirect_uri"] for form in provider.exchanges] == [shared, f"{shared}/acme"]


@pytest.mark.parametrize(("own", "at"), [(True, ""), (True, "/second"), (False, "/second")])
def test_an_answer_at_the_wrong_callback(site, app, user, provider, configure, own, at):
    acme, second = provider.settings(OWN_CALLBACK=own), provider.settings(OWN_CALLBACK=True)
    configure(UPSTREAMS={"acme": acme, "second": second})
    browser = site.browser(user)
    right = to_callback(browser, app)
    wrong = f"/oauth/callback{at}?{right.partition('?')[2]}"
    assert query(browser.get(wrong))["error"] == "access_denied"
    assert query(browser.get(right))["error"] == "access_denied"
    assert not provider.exchanges
