"""pretix from PyPI, unmodified and with its own pins."""

import asyncio
import re
import sqlite3
from contextlib import closing

import pytest
from django_otp.oath import totp
from playwright.sync_api import expect, sync_playwright

from tests.products.pretix import APPLICATION, TOTP_KEY, Pretix, install_package, pip
from tests.support.factories import PASSWORD
from tests.support.http import CALLBACK, App, ok, query
from tests.support.sdk import SdkClient
from tests.tooling.test_browser import Callback, launch_options, picture, press

pytestmark = pytest.mark.hosts
LOGIN = "/control/login"


@pytest.fixture(scope="module")
def installation(tmp_path_factory):
    return install_package(tmp_path_factory.mktemp("source"))


@pytest.fixture(scope="module")
def pretix(installation, tmp_path_factory):
    pretix = Pretix(tmp_path_factory.mktemp("pretix"))
    pretix.populate()
    with pretix.serving():
        yield pretix


@pytest.fixture(scope="module")
def app(pretix):
    return pretix.site.app()


def follow(browser, response):
    """Through redirects to a page, and never off this machine."""
    assert response.status_code == 302, response.text
    for _ in range(10):
        url = response.url.join(response.headers["Location"])
        assert url.host == "127.0.0.1", url
        if not (response := browser.get(url)).is_redirect:
            return response
    pytest.fail(f"The redirects loop, through {url}")


def log_in(browser, name, on_the_way_to):
    page = follow(browser, browser.get(on_the_way_to))
    assert (page.status_code, page.url.path) == (200, LOGIN), page.text
    return follow(browser, browser.submit(page, email=f"{name}@example.com", password=PASSWORD))


def allow(browser, page, **fields):
    assert page.status_code == 200, page.text
    response = browser.submit(page, allow="1", **fields)
    assert response.status_code == 302, response.text
    return response.headers["Location"]


def connect(app, name):
    browser = app.site.browser()
    page = log_in(browser, name, app.authorize_url())
    return ok(app.exchange(query(allow(browser, page))["code"]))


def post(browser, url, **form):
    """Without having been shown the form."""
    form["csrfmiddlewaretoken"] = browser.http.cookies["__Host-pretix_csrftoken"]
    origin = str(browser.http.base_url).rstrip("/")
    return browser.http.post(url, data=form, headers={"Origin": origin})


def post_consent(browser, app):
    return post(browser, app.authorize_url(), allow="1")


def bearer(tokens):
    return {"Authorization": f"Bearer {tokens['access_token']}"}


def read(pretix, sql):
    with closing(sqlite3.connect(pretix.folder / "db.sqlite3")) as database:
        return [value for (value,) in database.execute(sql)]


def test_installing_changes_none_of_its_pins(installation):
    before, after = installation
    assert before["django-oauth-toolkit"].startswith("2.3.")
    assert after.keys() - before.keys() == {"django-mcp-oauth-toolkit"}
    assert before.items() <= after.items()
    pip("check")


@pytest.mark.parametrize(
    ("name", "events"), [("opera", ["opera/premiere"]), ("circus", ["circus/matinee"])]
)
def test_the_sdk_signs_in_and_reads_its_users_events_alone(pretix, monkeypatch, name, events):
    monkeypatch.setenv("SSL_CERT_FILE", str(pretix.certificate))
    browser = pretix.site.browser()
    client = SdkClient(
        f"{pretix.url}/mcp", browser, lambda url: allow(browser, log_in(browser, name, url))
    )
    for _ in range(2):
        assert asyncio.run(client.call("list_events")) == {"events": events}
    assert client.consents == 1


def test_a_connection_refreshes_and_its_user_can_end_it(pretix):
    app, browser = pretix.site.app(client_name="Short-lived"), pretix.site.browser()
    page = log_in(browser, "staff", app.authorize_url())
    tokens = ok(app.refresh(ok(app.exchange(query(allow(browser, page))["code"]))))
    assert pretix.site.call(tokens, "/mcp").status_code != 401
    page = browser.get("/oauth/connections")
    assert "Short-lived" in page.text
    (pk,) = re.findall(r'name="disconnect" value="([^"]+)"', page.text)
    browser.submit(page, disconnect=pk)
    assert pretix.site.call(tokens, "/mcp").status_code == 401


def test_its_own_oauth_api_still_works(pretix):
    site, browser = pretix.site, pretix.site.browser()
    own = App(site, APPLICATION["client_id"], APPLICATION["client_secret"])
    url = f"/api/v1/oauth/authorize?response_type=code&scope=read&client_id={own.client_id}"
    page = log_in(browser, "opera", url)
    organizers = re.findall(r'name="organizers"[^>]*value="(\d+)"', page.text)
    code = query(allow(browser, page, organizers=organizers))["code"]

    def token(**form):
        return ok(own.post("/api/v1/oauth/token", auth=(own.client_id, own.secret), **form))

    tokens = token(grant_type="authorization_code", code=code, redirect_uri=CALLBACK)
    tokens = token(grant_type="refresh_token", refresh_token=tokens["refresh_token"])
    events = ok(site.http.get("/api/v1/organizers/opera/events/", headers=bearer(tokens)))
    assert [event["slug"] for event in events["results"]] == ["premiere"]
    assert site.call(tokens, "/mcp").status_code == 401


def test_our_token_opens_nothing_else(pretix, app):
    headers, get = bearer(connect(app, "opera")), pretix.site.session().get
    assert get("/api/v1/organizers/opera/events/", headers=headers).status_code == 401
    assert get("/control/", headers=headers).headers["Location"].startswith(LOGIN)


def test_consent_in_chromium_under_its_policy(pretix):
    with Callback() as callback, sync_playwright() as driver:
        app = pretix.site.app(redirect_uris=[f"{callback.url}/done"])
        page = driver.chromium.launch(**launch_options()).new_page(ignore_https_errors=True)
        page.set_default_timeout(15_000)
        page.goto(pretix.url + app.authorize_url())
        page.locator("[name=email]").fill("opera@example.com")
        page.locator("[name=password]").fill(PASSWORD)
        press(page, "Log in")
        expect(page.get_by_role("main")).to_contain_text("opera@example.com")

        complaints = []
        page.on("console", lambda message: complaints.append(message.text))
        policy = page.reload().headers["content-security-policy"]
        assert "object-src 'none'" in policy  # pretix's, merged with ours.
        assert "frame-ancestors 'none'" in policy
        assert page.evaluate("getComputedStyle(document.querySelector('dl')).display") == "grid"
        picture(page, "consent-pretix")
        press(page, "Allow")
        expect(page.locator("body"), (policy, complaints)).to_have_text("Back in the app.")
        assert not [each for each in complaints if "Content Security Policy" in each]
        ok(app.exchange(query(page.url)["code"]))


@pytest.mark.parametrize(
    ("name", "sent_to"),
    [("confined", "/control/settings/2fa/"), ("expired", "/control/settings/password/change")],
)
def test_a_user_whom_it_confines_cannot_approve(pretix, app, name, sent_to):
    browser = pretix.site.browser()
    assert log_in(browser, name, app.authorize_url()).url.path == sent_to
    assert follow(browser, post_consent(browser, app)).url.path == sent_to


def test_a_user_with_a_second_factor_approves_only_after_it(pretix, app):
    browser = pretix.site.browser()
    page = log_in(browser, "careful", app.authorize_url())
    assert page.url.path == f"{LOGIN}/2fa"
    assert post_consent(browser, app).headers["Location"].startswith(LOGIN)
    page = follow(browser, browser.submit(page, token=f"{totp(bytes.fromhex(TOTP_KEY)):06}"))
    assert page.url.path == "/oauth/authorize"
    ok(app.exchange(query(post_consent(browser, app))["code"]))


def test_staff_who_impersonate_a_user_cannot_approve(pretix, app):
    browser = pretix.site.browser()
    (pk,) = read(pretix, "SELECT id FROM pretixbase_user WHERE email = 'opera@example.com'")
    log_in(browser, "staff", "/control/")
    follow(browser, post(browser, "/control/sudo/"))
    page = follow(browser, post(browser, f"/control/users/{pk}/impersonate"))
    assert "Stop impersonating" in page.text

    for response in (browser.get(app.authorize_url()), post_consent(browser, app)):
        assert response.status_code == 302, response.text
        assert query(response)["error"] == "access_denied"
        assert "code" not in query(response)
    assert "Impersonated by staff@example.com." in read(
        pretix, "SELECT detail FROM mcp_oauth_auditevent"
    )


def test_check_is_clean(pretix):
    status, output = pretix.run("pretix", "check", "--fail-level=WARNING")
    assert status == 0, output


def test_check_warns_if_the_plugin_is_missing(pretix):
    _, output = pretix.run("pretix", "check", "--settings=settings_without_plugin")
    assert "mcp_oauth.W025" in output
    assert "MultiDomainMiddleware" in output


def test_the_doctor_says_that_pretix_keeps_it_from_a_local_address(pretix):
    status, output = pretix.run("pretix", "mcp_doctor", "--ca-bundle", pretix.certificate)
    assert status == 1, output
    assert "Request to local address 127.0.0.1 blocked" in output


def test_the_doctor_passes_once_pretix_lets_it_through(pretix):
    status, output = pretix.run(
        *("pretix", "mcp_doctor", "--ca-bundle", pretix.certificate),
        PRETIX_PRETIX_ALLOW_HTTP_TO_PRIVATE_NETWORKS="on",
    )
    assert status == 0, output
    assert f"ok    Login: The form at {pretix.url}{LOGIN} keeps `next`" in output
