import pytest

from mcp_oauth.models import Client, Token
from tests.support.http import ok
from tests.support.records import claims_of, command, row_of

NEW = "X-New-Access-Token"
WEEK = 7 * 86400


@pytest.fixture(autouse=True)
def long_session(configure, advance):
    configure(PROFILE="long-session")


@pytest.mark.parametrize("path", ["/mcp/echo", "/mcp/async"])
def test_a_jwt_past_half_its_life_gets_a_successor(site, tokens, advance, path):
    assert tokens["expires_in"] == WEEK
    advance(days=3)
    assert NEW not in site.call(tokens, path).headers
    advance(days=1)
    headers = site.call(tokens, path).headers
    assert (headers["X-New-Token-Expires-In"], headers["Cache-Control"]) == (str(WEEK), "no-store")
    assert NEW in headers["Access-Control-Expose-Headers"]
    assert row_of(tokens["refresh_token"]).last_used_at
    advance(days=4)
    assert (site.accepts(tokens), site.accepts(headers[NEW])) == (False, True)


@pytest.mark.parametrize("algorithm", ["RS256", "EdDSA"])
def test_ignoring_the_header_does_not_grow_the_table(
    site, app, user, advance, configure, algorithm
):
    configure(SIGNING_ALGORITHM=algorithm)
    tokens = app.connect(user)
    advance(days=4)
    offered = set()
    for _ in range(4):
        offered.add(site.call(tokens).headers[NEW])
        advance(hours=1, microseconds=300_001)
        command("mcp_keys", "rotate", "--now")
    assert (len(offered), Token.objects.count()) == (1, 3)


def test_a_successor_keeps_a_narrowed_scope(site, app, user, advance):
    tokens = ok(app.refresh(app.connect(user, scope="read write"), scope="read"))
    advance(days=4)
    assert claims_of({"access_token": site.call(tokens).headers[NEW]})["scope"] == "read"


def test_it_never_outlasts_the_refresh_token(site, token_format, tokens, advance):
    token = tokens["access_token"]
    for _ in range(29):
        advance(days=1)
        response = site.call(token)
        assert response.status_code == 200
        assert token_format == "jwt" or NEW not in response.headers
        token = response.headers.get(NEW, token)
    advance(days=1)
    assert not site.accepts(token)


@pytest.mark.parametrize("end", ["rotation", "family", "first", "successor"])
def test_slid_tokens_end_too(site, app, token_format, tokens, advance, end):
    advance(days=4)
    first = tokens["access_token"]
    successor = site.call(first).headers.get(NEW, first)
    if end == "rotation":
        ok(app.refresh(tokens))
    else:
        app.revoke({"family": tokens["refresh_token"], "first": first, "successor": successor}[end])
    assert not site.accepts(first)
    assert not site.accepts(successor)


def test_a_token_in_its_grace_does_not_slide(site, app, token_format, tokens, advance, configure):
    configure(REFRESH_GRACE_SECONDS=60)
    advance(days=4)
    ok(app.refresh(tokens))
    assert NEW not in site.call(tokens).headers
    advance(seconds=61)
    assert not site.accepts(tokens)


def test_can_be_turned_off(site, token_format, tokens, advance, configure):
    configure(SLIDING_EXPIRY=False)
    advance(days=6)
    assert NEW not in site.call(tokens).headers
    advance(days=1)
    assert not site.accepts(tokens)


@pytest.mark.parametrize("change", ["hook", "scope"])
def test_it_asks_what_a_refresh_would(site, app, user, token_format, advance, configure, change):
    tokens = app.connect(user, scope="read write")
    if change == "hook":
        configure(CAN_AUTHORIZE=lambda **asked: False)
    else:
        Client.objects.update(allowed_scopes=["read"])
    advance(days=4)
    response = site.call(tokens)
    assert (response.status_code, NEW in response.headers) == (
        401 if change == "hook" else 200,
        False,
    )
    advance(days=3)
    assert not site.accepts(tokens)


def test_a_failure_to_slide_refuses_nothing(site, tokens, advance, settings):
    settings.SECRET_KEY = "another-" * 8
    advance(days=4)
    assert site.accepts(tokens)


def test_revoking_a_dead_token_spares_those_slid_since(site, app, tokens, advance):
    new = ok(app.refresh(tokens))
    advance(days=4)
    successor = site.call(new).headers[NEW]
    ok(app.revoke(tokens["access_token"]))
    assert site.accepts(successor)
