import pytest
from django.core.exceptions import ImproperlyConfigured

from mcp_oauth.models import Client, Token
from mcp_oauth.testing import token_for
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, ok
from tests.support.records import family_of, row_of

pytestmark = pytest.mark.usefixtures("token_format")
both_kinds = pytest.mark.parametrize("path", ["/mcp/echo", "/mcp/async"])


@both_kinds
def test_the_view_gets_user_and_auth(site, app, user, tokens, path):
    seen = ok(site.call(tokens, path))
    assert (seen["user"], seen["client_id"]) == (user.username, app.client_id)
    assert (seen["scopes"], seen["resource"]) == (["read"], f"{ISSUER}/mcp")
    assert seen["family_id"] == str(family_of(tokens).pk)


def test_only_the_header_counts(site, user, tokens):
    token = {"access_token": tokens["access_token"]}
    assert site.http.get("/mcp/echo", params=token).status_code == 401
    assert site.http.post("/mcp/echo", data=token).status_code == 401
    assert site.browser(user).get("/mcp/echo").status_code == 401
    headers = {"Authorization": f"Bearer {tokens['access_token']}"}
    assert (
        ok(site.browser(UserFactory()).get("/mcp/echo", headers=headers))["user"] == user.username
    )


def test_a_refresh_token_or_code_is_no_access_token(site, app, user, tokens):
    assert not site.accepts(tokens["refresh_token"])
    assert not site.accepts(app.code(user))
    assert not site.accepts(row_of(tokens["access_token"]).token_checksum)


def test_a_blank_kind_reads_as_access(site, tokens):
    Token.objects.filter(kind="access").update(kind="")
    assert site.accepts(tokens)


def test_expiry(site, advance, tokens):
    advance(seconds=3599)
    assert site.accepts(tokens)
    advance(seconds=1)
    assert not site.accepts(tokens)


def test_audience(site, app, user, tokens):
    other = app.connect(user, resource=f"{ISSUER}/other")
    for path, good, bad in [("/mcp/echo", tokens, other), ("/named", other, tokens)]:
        assert site.accepts(good, path)
        assert not site.accepts(bad, path)


def test_the_longest_whole_segment_prefix_decides(site, app, user, configure):
    configure(RESOURCES=[f"{ISSUER}/mcp", f"{ISSUER}/mcp/inner"])
    outer, inner = app.connect(user), app.connect(user, resource=f"{ISSUER}/mcp/inner")
    assert site.accepts(inner, "/mcp/inner/echo")
    assert not site.accepts(outer, "/mcp/inner/echo")
    for path in ("/mcpx/echo", "/named"):
        with pytest.raises(ImproperlyConfigured, match="RESOURCES"):
            site.call(outer, path)


def test_disabling_takes_effect_on_the_next_request(site, user, tokens):
    assert site.accepts(tokens)
    Client.objects.update(disabled=True)
    assert not site.accepts(tokens)
    Client.objects.update(disabled=False)
    assert site.accepts(tokens)
    type(user).objects.update(is_active=False)
    assert not site.accepts(tokens)


@both_kinds
def test_one_query_and_use_noted_once_a_minute(
    site, advance, tokens, django_assert_num_queries, path
):
    def last_uses():
        token = row_of(tokens["access_token"])
        return [row.last_used_at for row in (token, token.family, token.application)]

    ok(site.call(tokens, path))
    (first,) = set(last_uses())
    advance(seconds=59)
    with django_assert_num_queries(1):
        ok(site.call(tokens, path))
    assert last_uses() == [first] * 3
    advance(seconds=1)
    ok(site.call(tokens, path))
    assert [each > first for each in last_uses()] == [True, True, False]


def test_token_for(site, user):
    assert ok(site.call(token_for(user)))["user"] == user.username
    assert site.call(token_for(user), "/mcp/write").status_code == 403
    assert site.accepts(token_for(user, scopes=["write"]), "/mcp/write")
    assert site.accepts(token_for(user, resource=f"{ISSUER}/other"), "/other/echo")
