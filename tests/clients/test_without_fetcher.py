"""Before 3.4, django-oauth-toolkit has no fetcher. On a later one, its setting is taken away."""

import pytest
from oauth2_provider.settings import oauth2_settings

from mcp_oauth.doctor import local
from mcp_oauth.models import AuditEvent
from tests.clients.keys import DOCUMENT, KEY, assertion
from tests.support.http import CALLBACK, App, error, ok

PLAIN = {"client_id": DOCUMENT, "redirect_uris": [CALLBACK]}
KEYS = f"{DOCUMENT}/keys"


@pytest.fixture(autouse=True)
def no_fetcher(monkeypatch, fetcher):
    monkeypatch.delitem(oauth2_settings.defaults, "CIMD_METADATA_FETCHER", raising=False)
    fetcher.documents |= {DOCUMENT: PLAIN, KEYS: KEY.jwks}
    yield
    assert fetcher.fetched == []


def assert_the_operator_is_told():
    detail = AuditEvent.objects.get(reason="document_unavailable").detail
    assert "django-oauth-toolkit 3.4" in detail
    remedies = " ".join(each.remedy for each in local.examine())
    assert "EGRESS_PROXY" in remedies and "PINNED_DOCUMENTS" in remedies


@pytest.mark.parametrize(
    ("options", "is_advertised"),
    [
        ({}, False),
        ({"PINNED_DOCUMENTS": {KEYS: KEY.jwks}}, False),
        ({"PINNED_DOCUMENTS": {DOCUMENT: PLAIN}}, True),
        ({"PINNED_DOCUMENTS": {DOCUMENT: PLAIN}, "METADATA_DOCUMENTS": False}, False),
        ({"EGRESS_PROXY": "http://127.0.0.1:3128"}, True),
    ],
)
def test_what_is_advertised(site, configure, options, is_advertised):
    configure(**options)
    document = ok(site.browser().get("/.well-known/oauth-authorization-server"))
    assert document["client_id_metadata_document_supported"] is is_advertised
    assert "registration_endpoint" in document


def test_a_document_works_only_when_pinned(site, user, configure):
    app = App(site, DOCUMENT)
    assert "document_unavailable" in app.visit(user).text
    assert_the_operator_is_told()
    configure(PINNED_DOCUMENTS={DOCUMENT: PLAIN})
    assert site.accepts(app.connect(user))


def test_keys_at_a_url_work_only_when_pinned(site, user, configure):
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks_uri=KEYS)
    refused = app.exchange(app.code(user), **assertion(app))
    assert error(refused) == (503, "temporarily_unavailable")
    assert_the_operator_is_told()
    configure(PINNED_DOCUMENTS={KEYS: KEY.jwks})
    assert site.accepts(ok(app.exchange(app.code(user), **assertion(app))))
