"""Chromium comes back from a provider on another site, which decides what cookies it brings."""

from html import escape

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.http import Site, ok, query
from tests.tooling.test_browser import OFFLINE, Callback, launch_options, press
from tests.upstream.provider import Provider
from tests.upstream.test_workers import serve

pytestmark = [pytest.mark.tooling, pytest.mark.django_db(transaction=True)]


class Posting(Provider):
    def settings(self):
        elsewhere = f"http://localhost:{self.port}/authorize"
        mode = {"response_mode": "form_post"}
        return super().settings(AUTHORIZE_URL=elsewhere, AUTHORIZE_PARAMS=mode)

    def answer(self, request):
        if request.path == "/favicon.ico":
            return 404, "", {}
        status, body, headers = super().answer(request)
        if status != 302:
            return status, body, headers
        fields = "".join(
            f'<input type="hidden" name="{name}" value="{escape(value)}">'
            for name, value in query(headers["Location"]).items()
        )
        form = f'<form method="post" action="{self.asked["redirect_uri"]}">'
        return 200, f"{form}{fields}<button>Approve</button></form>", {"Content-Type": "text/html"}


def test_form_post_and_going_back(user):
    session = Site().browser(user).http.cookies["sessionid"]
    with (
        Posting() as provider,
        serve(provider, 1) as site,
        Callback() as client,
        sync_playwright() as driver,
    ):
        args = [OFFLINE[0], f"{OFFLINE[1]}, EXCLUDE localhost"]
        page = driver.chromium.launch(**launch_options() | {"args": args}).new_page()
        cookie = {"name": "sessionid", "value": session, "url": site.url, "sameSite": "Lax"}
        page.context.add_cookies([cookie])
        app = site.app(redirect_uris=[f"{client.url}/done"])
        page.goto(site.url + app.authorize_url())
        press(page, "Allow")
        press(page, "Approve")
        page.wait_for_url(f"{client.url}/**")
        tokens = ok(app.exchange(query(page.url)["code"]))

        page.go_back()
        press(page, "Approve")
        expect(page.get_by_role("heading")).to_have_text("The app is already connected")
        assert (site.accepts(tokens), len(provider.exchanges)) == (True, 1)
