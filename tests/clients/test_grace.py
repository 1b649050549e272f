import pytest

from mcp_oauth.models import Client, Token
from tests.support.http import ISSUER, error, ok
from tests.support.records import command, database_dump

INVALID_GRANT = (400, "invalid_grant")


@pytest.fixture(autouse=True)
def window(configure, token_format, advance):
    configure(REFRESH_GRACE_SECONDS=60)


def test_all_racers_end_on_one_chain(site, app, tokens):
    chain = [tokens]
    for _ in range(4):
        chain.append(ok(app.refresh(chain[-1])))
    late = [ok(app.refresh(each)) for each in chain[:-1]]
    assert {each["refresh_token"] for each in late} == {chain[-1]["refresh_token"]}
    assert all(site.accepts(each) for each in chain + late)
    assert Token.objects.filter(kind="refresh", used_at=None).count() == 1
    dump = database_dump()
    assert not any(each["refresh_token"] in dump for each in chain)


def test_old_access_tokens_live_out_the_window(site, app, tokens, advance):
    new = ok(app.refresh(tokens))
    late = ok(app.refresh(tokens))
    advance(seconds=59)
    assert site.accepts(tokens)
    advance(seconds=2)
    assert [site.accepts(each) for each in (tokens, new, late)] == [False, True, True]
    ok(app.refresh(new))
    advance(seconds=61)
    assert not site.accepts(late)


def test_the_window_never_lengthens_an_access_token(site, app, tokens, advance):
    advance(seconds=3590)
    ok(app.refresh(tokens))
    advance(seconds=10)
    assert not site.accepts(tokens)


def test_the_window_runs_from_the_first_use(site, app, tokens, advance):
    ok(app.refresh(tokens))
    advance(seconds=60)
    late = ok(app.refresh(tokens))
    advance(seconds=1)
    assert error(app.refresh(tokens)) == INVALID_GRANT
    assert not site.accepts(late)


def test_a_revoked_family_is_never_revived(app, tokens):
    app.revoke(ok(app.refresh(tokens))["refresh_token"])
    assert error(app.refresh(tokens)) == INVALID_GRANT


def test_the_window_loosens_nothing_else(site, app, tokens):
    new = ok(app.refresh(tokens))
    assert error(site.app().refresh(tokens)) == INVALID_GRANT
    assert error(app.refresh(tokens, resource=f"{ISSUER}/other")) == INVALID_GRANT
    assert error(app.refresh(tokens, scope="admin")) == (400, "invalid_scope")
    assert site.accepts(new)


def test_across_a_change_of_server_key(app, tokens, configure):
    second = ok(app.refresh(tokens))
    configure(ENCRYPTION_KEYS=["k" * 32])
    third = ok(app.refresh(second))
    assert ok(app.refresh(tokens))["refresh_token"] == third["refresh_token"]


def test_the_window_outlasts_the_used_token(app, tokens, advance, configure):
    configure(REFRESH_GRACE_SECONDS=0)
    Client.objects.update(refresh_grace_seconds=60)
    advance(days=30, seconds=-1)
    new = ok(app.refresh(tokens))
    advance(seconds=2)
    command("reap_tokens")
    assert ok(app.refresh(tokens))["refresh_token"] == new["refresh_token"]
