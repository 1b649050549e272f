import pytest

from tests.support.http import error, ok
from tests.support.records import family_of

pytestmark = pytest.mark.usefixtures("token_format")


def test_an_access_token_goes_alone(site, app, tokens):
    ok(app.revoke(tokens["access_token"]))
    assert not site.accepts(tokens)
    assert site.accepts(ok(app.refresh(tokens)))


@pytest.mark.parametrize("hint", [None, "refresh_token", "access_token", "nonsense"])
def test_a_refresh_token_takes_its_family(site, app, tokens, hint):
    ok(app.revoke(tokens["refresh_token"], token_type_hint=hint))
    assert not site.accepts(tokens)
    assert error(app.refresh(tokens)) == (400, "invalid_grant")
    assert family_of(tokens).revoked_reason == "revoked_by_client"


def test_only_ones_own(site, app, tokens):
    for kind in ("access_token", "refresh_token"):
        ok(site.app().revoke(tokens[kind]))
    assert site.accepts(tokens)


def test_unknown_and_missing_tokens(app):
    ok(app.revoke("unknown"))
    assert error(app.revoke(None)) == (400, "invalid_request")


def test_a_confidential_client_must_authenticate(site, user):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens = app.connect(user)
    assert error(app.revoke(tokens["refresh_token"], client_secret=None)) == (401, "invalid_client")
    assert site.accepts(tokens)
