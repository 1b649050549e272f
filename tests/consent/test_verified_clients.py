"""VERIFIED_CLIENTS."""

import pytest
from django.core.checks import run_checks

from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.connections import list_connections
from mcp_oauth.models import Client
from tests.clients.keys import document_app
from tests.company.idp import Device
from tests.support.http import CALLBACK, ok

OWN, LOOPBACK = "https://evil.test/callback", "http://127.0.0.1/callback"


@pytest.fixture(autouse=True)
def _vouched(site, configure):
    configure(VERIFIED_CLIENTS={CALLBACK: "The real one"}, DEVICE_FLOW=True)


def names():
    return [(each.client_name, each.verified) for each in list_connections()]


def test_a_redirect_vouches_only_for_the_sign_in_that_uses_it(front, site, user):
    grants = ["authorization_code", DEVICE_CODE]
    app = site.app(redirect_uris=[CALLBACK, OWN], grant_types=grants)
    device = Device(app)
    assert "The real one" in front.open(app.authorize_url()).text
    for url in (app.authorize_url(redirect_uri=OWN), device.link):
        assert "The real one" not in front.open(url).text
    front.answer()
    ok(device.poll())
    assert (names(), Client.objects.get().verified_name) == ([("Test app", False)], "")


def test_where_the_name_shows(site, app, user):
    page = app.visit(user).text
    assert ("has verified the app" in page, "self-declared" in page) == (True, False)
    app.connect(user)
    site.app(redirect_uris=[CALLBACK, OWN]).connect(user, redirect_uri=OWN)
    assert names() == [("Test app", False), ("The real one", True)]
    page = site.browser(user).get("/oauth/connections").text
    assert (page.count("The real one"), page.count("Verified")) == (1, 1)


@pytest.mark.parametrize("redirect", [OWN, LOOPBACK])
def test_a_document_keeps_its_warning_on_loopback(site, user, configure, fetcher, redirect):
    app = document_app(site, fetcher, redirect_uris=[OWN, LOOPBACK])
    configure(VERIFIED_CLIENTS={app.client_id: "The real one"})
    page = app.visit(user, redirect_uri=redirect).text
    assert "The real one" in page
    assert ("any program on this device" in page) is (redirect == LOOPBACK)
    app.connect(user, redirect_uri=redirect)
    assert names() == [("The real one", redirect != LOOPBACK)]


@pytest.mark.parametrize(
    "entry", [{LOOPBACK: "A"}, {"https://localhost/x": "A"}, {"cursor://x": "A"}, {CALLBACK: ""}]
)
def test_what_cannot_be_vouched_for(configure, entry):
    configure(VERIFIED_CLIENTS=entry)
    assert [each.id for each in run_checks(tags=["mcp_oauth"])] == ["mcp_oauth.E001"]
