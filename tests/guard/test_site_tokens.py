"""SITE_TOKENS. That each adapter takes them is in the contract."""

import jwt
import pytest
from asgiref.sync import async_to_sync
from django.contrib.auth.models import AnonymousUser

from mcp_oauth.conf import get_config
from mcp_oauth.connections import revoke_connections
from mcp_oauth.contrib.mcp import TokenVerifier
from mcp_oauth.models import AuditEvent, Token
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.tokens.grants.api_key import create_api_key
from tests.support.http import ISSUER, ok
from tests.support.records import command


@pytest.fixture
def asked(site, user, configure):
    """The site takes any token at all, and notes which it was asked about."""
    asked = []
    configure(SITE_TOKENS=lambda token: asked.append(token) or (user, ["write", "made-up"]))
    return asked


def test_what_the_view_gets(site, user, asked, configure):
    configure(IMPLIED_SCOPES={"write": ["read"]})
    body = ok(site.call("theirs"))
    assert (body["user"], body["client_id"]) == (user.username, "site-token")
    assert (body["scopes"], body["family_id"]) == (["write", "read"], None)
    assert ok(site.http.post("/mcp/echo", headers={"Authorization": "Token drf"}))["user"]
    assert async_to_sync(TokenVerifier().verify_token)("verifier").subject == str(user.pk)
    assert asked == ["theirs", "drf", "verifier"]


def test_it_is_never_asked_about_a_token_of_ours(token_format, site, app, user, asked, advance):
    tokens, resource = app.connect(user), get_config().default_resource
    keys = [
        create_api_key(name="key", user=user, resource=resource, existing=existing).value
        for existing in (None, "a-key-that-the-site-had-before")
    ]
    ours = [tokens["access_token"], *keys]
    assert all(map(site.accepts, ours))
    assert not site.accepts(tokens["refresh_token"])
    assert not site.accepts(tokens, "/other/echo")
    revoke_connections(user=user)
    assert not any(map(site.accepts, ours))
    advance(days=31)
    command("reap_tokens")
    assert not Token.objects.exists()
    assert not any(map(site.accepts, ours))
    assert not site.accepts(keys[1].upper())
    for each in ours:
        assert site.call("", headers={"Authorization": f"Token {each}"}).status_code == 401
    assert asked == []


def test_the_sites_own_jwt_may_have_the_same_issuer(site, asked):
    assert site.accepts(jwt.encode({"iss": ISSUER}, "k" * 32, headers={"kid": "1"}))


def test_the_user_must_be_active_and_permitted(site, user, asked, configure):
    configure(
        RESOURCES=[f"{ISSUER}/teams/{{team}}/mcp"],
        CAN_AUTHORIZE=lambda params: params["team"] == "red",
    )
    assert [site.accepts("theirs", f"/teams/{each}/mcp") for each in ("red", "blue")] == [
        True,
        False,
    ]
    assert AuditEvent.objects.get().reason == "site_token_not_permitted"
    user.is_active = False
    assert not site.accepts("theirs", "/teams/red/mcp")


@pytest.mark.parametrize("answer", [True, False, (), (None, []), (AnonymousUser(), ["read"]), "ab"])
def test_an_answer_of_another_shape_grants_nothing(site, configure, answer):
    configure(SITE_TOKENS=lambda: answer)
    assert site.call("theirs").status_code == 503
    with pytest.raises(Refusal):  # Not None, which the library would answer with 401.
        async_to_sync(TokenVerifier().verify_token)("theirs")


def test_it_is_not_asked_where_a_sign_in_is_needed(site, asked, use_provider, introspect):
    assert not site.accepts("theirs")
    assert ok(introspect({"access_token": "theirs"})) == {"active": False}
    assert asked == []
