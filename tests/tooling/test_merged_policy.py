"""Chromium at the consent page, behind a middleware that adds `form-action 'self'`."""

import pytest
from playwright.sync_api import sync_playwright

from tests.support.factories import PASSWORD, UserFactory
from tests.support.hosting import MERGING_POLICY
from tests.support.http import ok, query
from tests.support.servers import live_site
from tests.tooling.test_browser import Callback, launch_options, press

pytestmark = [pytest.mark.tooling, pytest.mark.django_db(transaction=True)]
MOVE_BASE = """() => {
    document.head.insertAdjacentHTML("afterbegin", '<base href="/moved/">');
    return document.baseURI;
}"""


def test_consent_returns_to_the_client(settings):
    UserFactory(username="admin")
    merging = {"MIDDLEWARE": [*settings.MIDDLEWARE, MERGING_POLICY]}
    with live_site(settings=merging) as site, Callback() as callback, sync_playwright() as driver:
        page = driver.chromium.launch(**launch_options()).new_page()
        page.set_default_timeout(15_000)
        app = site.app(redirect_uris=[f"{callback.url}/done"])
        page.goto(site.url + app.authorize_url())
        page.get_by_label("Username").fill("admin")
        page.get_by_label("Password").fill(PASSWORD)
        press(page, "Sign in")
        page.wait_for_url("**/oauth/authorize?*")
        assert page.evaluate("getComputedStyle(document.querySelector('dl')).display") == "grid"
        assert "/moved/" not in page.evaluate(MOVE_BASE)
        press(page, "Allow")
        page.wait_for_url(f"{callback.url}/**")
        assert site.accepts(ok(app.exchange(query(page.url)["code"])))
