from types import SimpleNamespace

import pytest

from mcp_oauth.upstream import get_valid_token
from tests.support.http import ok, query, visit
from tests.support.records import family_of


@pytest.fixture
def linked(transactional_db, use_provider, advance, app, user):
    """Tokens of a family with an upstream session, with the clock stopped."""
    return link(app, user)


def to_callback(browser, app):
    """Consent here and at the provider. Returns the URL that the provider sends the browser to."""
    at_provider = browser.approve(app.authorize_url())
    return visit(at_provider).headers["Location"]


def answer_to_client(app, user):
    browser = app.site.browser(user)
    return query(browser.get(to_callback(browser, app)))


def link(app, user):
    return ok(app.exchange(answer_to_client(app, user)["code"]))


def upstream_token(site, tokens, path="/mcp/upstream"):
    return ok(site.call(tokens, path))["token"]


def credential_of(tokens):
    family = family_of(tokens)
    return get_valid_token(SimpleNamespace(resource=family.resource, family_id=family.pk))
