"""One client's policy, and the absolute lifetime."""

import pytest

from mcp_oauth.models import Client
from tests.support.http import ISSUER, error, ok, query

pytestmark = pytest.mark.usefixtures("token_format", "advance")


def set_policy(app, **policy):
    Client.objects.filter(client_id=app.client_id).update(**policy)


def test_it_loosens_that_client_only(site, app, user, advance):
    set_policy(app, access_token_seconds=7200, refresh_grace_seconds=30, sliding_expiry=True)
    for each, lifetime, reuse in ((app, 7200, 200), (site.app(), 3600, 400)):
        tokens = each.connect(user)
        assert tokens["expires_in"] == lifetime
        advance(seconds=lifetime - 1)
        latest = site.call(tokens).headers.get("X-New-Access-Token", tokens)
        advance(seconds=2)
        assert site.accepts(latest) is (each is app)
        ok(each.refresh(tokens))
        assert each.refresh(tokens).status_code == reuse


def test_it_can_be_stricter_than_the_site(app, tokens, configure):
    configure(REFRESH_GRACE_SECONDS=60)
    set_policy(app, refresh_grace_seconds=0)
    ok(app.refresh(tokens))
    assert app.refresh(tokens).status_code == 400


def test_a_reusable_refresh_token(site, user, advance):
    app = site.app(token_endpoint_auth_method="client_secret_basic")
    set_policy(app, reusable_refresh_token=True)
    tokens = app.connect(user)
    for _ in range(2):
        advance(days=14)
        again = ok(app.refresh(tokens))
        assert again["refresh_token"] == tokens["refresh_token"]
        assert site.accepts(again)
    advance(days=2)
    assert error(app.refresh(tokens)) == (400, "invalid_grant")


def test_never_reusable_for_a_public_client(app, tokens):
    set_policy(app, reusable_refresh_token=True)
    ok(app.refresh(tokens))
    assert app.refresh(tokens).status_code == 400


@pytest.mark.parametrize("where", ["site", "client"])
def test_absolute_lifetime(site, app, tokens, configure, advance, where):
    if where == "site":
        configure(FAMILY_SECONDS=5000)
    else:
        set_policy(app, family_seconds=5000)
    advance(seconds=4000)
    tokens = ok(app.refresh(tokens))
    assert tokens["expires_in"] == 1000
    advance(seconds=1000)
    assert not site.accepts(tokens)
    assert error(app.refresh(tokens)) == (400, "invalid_grant")


def test_limits_on_resources_and_scopes(app, user):
    set_policy(app, allowed_resources=[f"{ISSUER}/mcp"], allowed_scopes=["read"])
    tokens = app.connect(user, scope="read write")
    assert tokens["scope"] == ok(app.refresh(tokens, scope="read write"))["scope"] == "read"
    assert query(app.visit(user, scope="write"))["error"] == "invalid_scope"
    assert query(app.visit(user, resource=f"{ISSUER}/other"))["error"] == "invalid_target"
