"""examples/with_front_end.py, in Chromium. With SCREENSHOTS=folder, it keeps pictures."""

import asyncio
import re
import time
from concurrent.futures import ThreadPoolExecutor
from queue import Queue

import jwt
import pytest
from mcp import Client
from mcp.client.oauth import BrowserAuth
from playwright.sync_api import expect, sync_playwright

from mcp_oauth.conf.types import DEVICE_CODE
from tests.support.demo import running_demo
from tests.support.http import ok, query
from tests.support.stub_server import StubServer
from tests.tooling.test_browser import Callback, launch_options, picture, press

pytestmark = pytest.mark.tooling
MARKUP = "<img src=x onerror=alert(1)><b>Notes</b>"
WHOAMI = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "whoami"}}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with running_demo(tmp_path_factory.mktemp("site"), "examples", "with_front_end") as demo:
        guests = re.search(r"guest, with the password (\S+)", demo.process.output)[1]
        demo.passwords = {"admin": demo.password, "guest": guests}
        yield demo


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(**launch_options())


@pytest.fixture
def page(browser):
    with browser.new_context(viewport={"width": 900, "height": 600}) as context:
        page, errors = context.new_page(), []
        page.set_default_timeout(15_000)
        page.on("pageerror", lambda error: errors.append(error))
        yield page
        assert errors == []
        assert context.cookies() == []


@pytest.fixture
def app(demo):
    with Callback() as callback:
        yield demo.app(redirect_uris=[f"{callback.url}/done"])


def sign_in(page, demo, username, password=None):
    page.get_by_label("Username").fill(username)
    page.get_by_label("Password").fill(password or demo.passwords[username])
    press(page, "Sign in")


def asks(page, username):
    expect(page.get_by_role("definition").first).to_have_text(username)


def back_at(page, app):
    page.wait_for_url(f"{app.redirect_uri}?*")
    return query(page.url)


class Sdk:
    """The official client. It has its own thread, since Playwright runs a loop in this one."""

    def __init__(self, demo, page, name):
        self.url, self.page, self.links = f"{demo.url}/mcp", page, Queue()
        self.auth = BrowserAuth(name, open_url=self._open)
        self.whoami = ThreadPoolExecutor(1).submit(asyncio.run, self._whoami())
        page.goto(self.links.get(timeout=30))

    async def _open(self, url):
        self.links.put(url)

    async def _whoami(self):
        async with asyncio.timeout(60), Client(self.url, auth=self.auth) as client:
            return (await client.call_tool("whoami")).structured_content["username"]


def test_two_users_in_one_browser(demo, page):
    first = Sdk(demo, page, MARKUP)
    sign_in(page, demo, "admin")
    asks(page, "admin")
    expect(page.get_by_role("heading")).to_have_text(f"Connect “{MARKUP}”?")
    expect(page.get_by_text("has not verified it")).to_be_visible()
    expect(page.get_by_role("note")).to_contain_text("Any program on this device")
    assert page.locator("img, b").count() == 0
    picture(page, "front-end-consent")
    press(page, "Allow")
    assert first.whoami.result() == "admin"

    second = Sdk(demo, page, "Second app")
    asks(page, "admin")
    press(page, "Use another account")
    sign_in(page, demo, "guest")
    asks(page, "guest")
    expect(page.get_by_role("option")).to_have_text(["globex"])
    press(page, "Allow")
    assert second.whoami.result() == "guest"

    page.goto(demo.url)
    expect(page.get_by_role("listitem").filter(has_text="Second app")).to_have_count(1)
    expect(page.get_by_text(MARKUP)).to_have_count(0)
    press(page, "Use another account")
    sign_in(page, demo, "admin")
    expect(page.get_by_role("listitem").filter(has_text=MARKUP)).to_have_count(1)
    expect(page.get_by_text("Second app")).to_have_count(0)
    assert page.locator("img, b").count() == 0
    picture(page, "front-end-connections")


def test_mistakes_are_put_right_and_the_connection_is_ended(demo, page, app):
    page.goto(demo.url + app.authorize_url(scope="read write"))
    sign_in(page, demo, "admin", "wrong")
    expect(page.get_by_role("alert")).to_contain_text("No active account")
    sign_in(page, demo, "admin")
    page.get_by_label("See who you are").uncheck()
    page.get_by_label("Make changes").uncheck()
    page.get_by_label("Purpose").fill("x" * 41)
    press(page, "Allow")
    expect(page.get_by_role("alert")).to_contain_text(["Tick at least one", "at most 40"])
    picture(page, "front-end-errors")
    page.get_by_label("See who you are").check()
    page.get_by_label("Purpose").fill("Weekly report")
    press(page, "Allow")
    tokens = ok(app.exchange(back_at(page, app)["code"]))
    assert tokens["scope"] == "read"
    assert demo.call(tokens, "/mcp", json=WHOAMI).status_code != 401

    page.goto(demo.url)
    row = page.get_by_role("listitem").filter(has_text="Weekly report")
    expect(row).to_contain_text("Last call: whoami")
    picture(page, "front-end-last-call")
    press(row, "Disconnect")
    expect(row).to_have_count(0)
    assert demo.call(tokens, "/mcp", json=WHOAMI).status_code == 401


def test_a_popup_is_denied_and_keeps_its_opener(demo, page, app):
    page.goto(app.redirect_uri)
    with page.expect_popup() as opened:
        page.evaluate("url => { window.open(url) }", demo.url + app.authorize_url())
    popup = opened.value
    sign_in(popup, demo, "guest")
    press(popup, "Deny")
    assert back_at(popup, app)["error"] == "access_denied"
    assert popup.evaluate("window.opener !== null")


def test_a_client_asks_for_a_new_login(demo, page, app):
    page.goto(demo.url)
    sign_in(page, demo, "admin")
    expect(page.get_by_role("heading")).to_have_text("Connected apps")
    time.sleep(1)  # `auth_time` is in whole seconds.
    url, began = demo.url + app.authorize_url(scope="openid read", prompt="login"), int(time.time())
    page.goto(url)
    press(page, "Cancel")
    assert back_at(page, app)["error"] == "login_required"

    page.goto(url)
    expect(page.get_by_text("sign in again")).to_be_visible()
    sign_in(page, demo, "admin")
    press(page, "Allow")
    id_token = ok(app.exchange(back_at(page, app)["code"]))["id_token"]
    assert jwt.decode(id_token, options={"verify_signature": False})["auth_time"] >= began


def test_a_device(demo, page):
    app = demo.app(grant_types=[DEVICE_CODE, "refresh_token"])
    codes = ok(app.post("/oauth/device_authorization"))
    page.goto(codes["verification_uri"])
    page.get_by_role("textbox").fill(codes["user_code"])
    page.keyboard.press("Enter")
    sign_in(page, demo, "guest")
    expect(page.get_by_role("note")).to_contain_text(codes["user_code"])
    press(page, "Allow")
    page.wait_for_url("**/oauth/device?*")
    tokens = ok(app.post("/oauth/token", grant_type=DEVICE_CODE, device_code=codes["device_code"]))
    assert "guest" in demo.call(tokens, "/mcp", json=WHOAMI).text


def test_a_dead_token_and_a_broken_handle(demo, page):
    page.goto(demo.url)
    page.evaluate("localStorage.setItem('token', 'expired')")
    page.goto(f"{demo.url}/?request=broken")
    sign_in(page, demo, "guest")
    expect(page.get_by_role("alert")).to_contain_text("has expired, or is not whole")
    expect(page.get_by_role("button", name="Allow")).to_have_count(0)


def test_it_cannot_be_framed(demo, page):
    class Framer(StubServer):
        def answer(self, request):
            return 200, f'<iframe src="{demo.url}/"></iframe>', {"Content-Type": "text/html"}

    with Framer() as other, page.expect_console_message(lambda m: "frame-ancestors" in m.text):
        page.goto(other.url)
    assert page.frames[1].locator("#login").count() == 0
