"""Documents and keys over real TLS: by DOT's own fetcher, through a proxy, or not at all."""

import json

import pytest
from django.core.checks import run_checks

from mcp_oauth.clients import toolkit
from mcp_oauth.doctor import local
from mcp_oauth.models import AuditEvent
from tests.clients.keys import DOCUMENT, KEY, assertion
from tests.support.egress_proxy import egress_proxy
from tests.support.http import CALLBACK, App, error, ok
from tests.support.stub_server import StubServer
from tests.support.tls import self_signed, server_context

JSON = {"Content-Type": "application/json"}


def signing_document(url):
    keys = {"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": f"{url}/keys"}
    return {"client_id": url, "redirect_uris": [CALLBACK], **keys}


class Publisher(StubServer):
    instead = None

    def __init__(self, tls):
        self.tls, self.paths = tls, []

    def answer(self, request):
        self.paths.append(request.path)
        url = f"https://{request.headers['Host']}{request.path}"
        body = KEY.jwks if url.endswith("/keys") else signing_document(url)
        return self.instead or (200, body, {"Cache-Control": "max-age=600"})


@pytest.fixture
def publisher(tmp_path, monkeypatch, settings):
    settings.OAUTH2_PROVIDER = {}
    cert, key = self_signed(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(cert))
    with Publisher(server_context(cert, key)) as server:
        yield server


@pytest.fixture
def proxy(publisher, configure):
    with egress_proxy(publisher.port) as running:
        configure(EGRESS_PROXY=f"http://site:pass%40word@127.0.0.1:{running.server_port}")
        yield running


@pytest.fixture(params=["directly", "through the proxy"])
def published(request, site, publisher, monkeypatch):
    if request.param == "through the proxy":
        request.getfixturevalue("proxy")
        return App(site, DOCUMENT)
    if not toolkit.has_fetcher():
        pytest.skip("This django-oauth-toolkit has no fetcher.")
    # All else is DOT's own: the look-up, TLS, the limits and the reading.
    monkeypatch.setattr(
        "oauth2_provider.cimd._ip_is_public", lambda address: address == "127.0.0.1"
    )
    return App(site, f"{publisher.url}/client.json")


def test_a_document_and_its_keys(site, user, publisher, published, advance):
    assert site.accepts(ok(published.exchange(published.code(user), **assertion(published))))
    advance(seconds=599)
    assert published.visit(user).status_code == 200
    assert len(publisher.paths) == 2
    advance(seconds=1)
    assert published.visit(user).status_code == 200
    assert len(publisher.paths) == 3


@pytest.mark.parametrize(
    "answer",
    [
        (302, {}, {"Location": "/elsewhere"}),
        (200, "{}", {"Content-Type": "text/html"}),
        (200, "[]", JSON),
        (200, json.dumps({"padding": "x" * 20_000}), JSON),
    ],
    ids=["redirect", "html", "list", "large"],
)
def test_answers_that_are_no_document(user, publisher, published, answer):
    publisher.instead = answer
    assert "document_unavailable" in published.visit(user).text
    assert len(publisher.paths) == 1


def test_a_certificate_that_is_not_trusted(user, publisher, published, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE")
    assert "document_unavailable" in published.visit(user).text
    assert publisher.paths == []


def test_the_proxy_gets_its_password_and_events_do_not(site, user, proxy):
    assert "document_unavailable" in App(site, "https://elsewhere.test/c").visit(user).text
    assert proxy.asked == [("elsewhere.test:443", "Basic c2l0ZTpwYXNzQHdvcmQ=")]
    assert "word" not in AuditEvent.objects.get().detail
    assert "mcp_oauth.W009" in [each.id for each in run_checks(include_deployment_checks=True)]


@pytest.mark.parametrize(
    "host", ["127.0.0.1", "[::1]", "2130706433", "0x7f.1", "localhost", "a.localhost.", "intranet"]
)
def test_the_proxy_is_not_asked_for_what_is_plainly_private(site, user, proxy, host):
    assert "document_unavailable" in App(site, f"https://{host}/c").visit(user).text
    assert proxy.asked == []


def test_the_remedies_are_named(site, user, superuser):
    page = App(site, DOCUMENT).visit(user).text
    overview = site.browser(superuser).get("/admin/mcp_oauth/overview/").text
    doctor = " ".join(each.remedy for each in local.examine())
    for remedy in ("EGRESS_PROXY", "PINNED_DOCUMENTS", "METADATA_DOCUMENTS"):
        assert remedy in page and remedy in overview and remedy in doctor


@pytest.mark.parametrize(
    "pins",
    [
        {DOCUMENT: signing_document(DOCUMENT), f"{DOCUMENT}/keys": KEY.jwks},
        {DOCUMENT: signing_document(DOCUMENT) | {"jwks": KEY.jwks}},
    ],
    ids=["under their URL", "in the document"],
)
@pytest.mark.usefixtures("plain_urls")
def test_pinned_keys_work_offline(site, user, fetcher, configure, pins):
    configure(PINNED_DOCUMENTS=pins)
    assert run_checks(tags=["mcp_oauth"]) == []
    app = App(site, DOCUMENT)
    tokens = ok(app.exchange(app.code(user), **assertion(app)))
    assert error(app.refresh(tokens)) == (401, "invalid_client")
    ok(app.refresh(tokens, **assertion(app)))
    assert fetcher.fetched == []


@pytest.mark.usefixtures("plain_urls")
def test_pins_that_will_not_work_are_named(site, configure):
    configure(PINNED_DOCUMENTS={DOCUMENT: signing_document(DOCUMENT), f"{DOCUMENT}2": {"keys": []}})
    assert [each.id for each in run_checks(tags=["mcp_oauth"])] == ["mcp_oauth.E005"]
    assert any(f"{DOCUMENT}/keys" in each.remedy for each in local.examine())
