"""The console under real themes. With SCREENSHOTS=folder, it keeps a picture of each page."""

import os
import random
from datetime import timedelta

import pytest
from django.utils import timezone
from playwright.sync_api import expect, sync_playwright

from mcp_oauth.models import Client, TokenFamily, ToolCall
from tests.support.factories import PASSWORD, UserFactory
from tests.support.http import ok
from tests.support.records import family_of
from tests.support.servers import live_site
from tests.tooling.test_browser import launch_options, picture, press

pytestmark = [pytest.mark.tooling, pytest.mark.django_db(transaction=True)]
CLAUDE = "https://claude.ai/api/mcp/auth_callback"
TOOLS = {
    "search_notes": 40,
    "read_note": 12,
    "add_note": 90,
    "export_quarterly_report_as_pdf": 2400,
}
ENDINGS = [
    *[("done", "")] * 20,
    *(("error", ""), ("failed", "http_500"), ("refused", "insufficient_scope")),
]
WIDEST_OVERFLOW = """() => {
    const widths = [];
    for (let box = document.querySelector("#result_list"); box; box = box.parentElement)
        if (getComputedStyle(box).overflowX != "visible" || box == document.documentElement)
            widths.push(box.scrollWidth - box.clientWidth);
    return Math.max(0, ...widths);
}"""


def populate(site):
    """Three namesakes, a race and a refusal. Returns the raced tokens and some live ones."""
    user = UserFactory(username="support-desk@example.com")
    for uri in ("http://localhost:3118/callback", "https://a-long-name.tools.example.com/back"):
        other = site.app(client_name="Claude", redirect_uris=[uri])
        live = other.connect(user)
    other.visit(user, resource="https://typo.test/mcp")
    app = site.app(client_name="Claude", redirect_uris=[CLAUDE])
    raced = ok(app.refresh(ok(app.refresh(app.connect(user)))))
    site.call(ok(app.refresh(raced)))
    app.refresh(raced)
    site.app(client_name="Claude", redirect_uris=[CLAUDE]).connect(user)
    ToolCall.objects.bulk_create(calls(list(TokenFamily.objects.all())))
    return raced, live


def calls(families):
    dice = random.Random(1)
    for _each in range(12_000):
        family, tool = dice.choice(families), dice.choice(list(TOOLS))
        outcome, reason = dice.choice(ENDINGS)
        yield ToolCall(
            created=timezone.now() - timedelta(days=dice.triangular(0, 14, 2)),
            duration=timedelta(milliseconds=TOOLS[tool] * dice.lognormvariate(0, 0.5)),
            tool=tool,
            outcome=outcome,
            reason=reason,
            resource=family.resource,
            family=family,
            user=family.user,
            client_id=family.public_client_id,
        )


@pytest.mark.parametrize("theme", ["stock", "unfold", "jazzmin"])
def test_the_console(settings, theme):
    UserFactory(username="admin", is_staff=True, is_superuser=True)
    host = {
        "INSTALLED_APPS": ([] if theme == "stock" else [theme]) + settings.INSTALLED_APPS,
        "MIDDLEWARE": ["servestatic.middleware.ServeStaticMiddleware", *settings.MIDDLEWARE],
    }
    with live_site({"CALL_LOG": True, "VERIFIED_CLIENTS": {CLAUDE: "Claude"}}, host) as site:
        raced, live = populate(site)
        pages = {
            "family": f"tokenfamily/{family_of(raced).pk}/change",
            "client-page": f"client/{Client.objects.first().pk}/change",
            **{name: name for name in ("overview", "client", "token", "auditevent", "signingkey")},
            "call": f"toolcall/{ToolCall.objects.filter(outcome='refused').first().pk}/change",
            "toolcall": "toolcall",
            "tokenfamily": "tokenfamily",
        }
        chosen = family_of(live).pk
        with sync_playwright() as driver:
            browser = driver.chromium.launch(**launch_options())
            page = browser.new_page(viewport={"width": 1280, "height": 720})
            admin = f"{site.url}/admin/mcp_oauth"
            page.goto(f"{site.url}/admin/login/?next=/admin/mcp_oauth/token/find/")
            page.locator("[name=username]").fill("admin")
            page.locator("[name=password]").fill(PASSWORD)
            page.locator("[name=password]").press("Enter")
            page.wait_for_url(f"{admin}/token/find/")
            clipped = look_at(page, admin, pages, theme)
            revoke_in_bulk(page, chosen, theme)
            fill_in_forms(page, admin, theme)
            if theme == "stock":
                look_at_own_connections(browser, site)
        assert not site.accepts(live)
    assert TokenFamily.objects.filter(name="Nightly").exists()
    assert Client.objects.get(name="Reports").sliding_expiry is None
    assert clipped == []


def look_at(page, admin, pages, theme):
    clipped = []
    for name, path in pages.items():
        assert page.goto(f"{admin}/{path}/").status == 200
        picture(page, f"{theme}-{name}")
        if theme != "jazzmin" and os.environ.get("SCREENSHOTS"):
            page.emulate_media(color_scheme="dark")
            page.reload()
            picture(page, f"{theme}-dark-{name}")
            page.emulate_media(color_scheme="light")
        if page.evaluate(WIDEST_OVERFLOW) > 1:
            clipped.append(name)
        if name in ("overview", "family", "toolcall", "call"):
            page.set_viewport_size({"width": 390, "height": 800})
            page.reload()
            picture(page, f"{theme}-phone-{name}")
            if page.evaluate("document.documentElement.scrollWidth") > 390:
                clipped.append(f"{name} on a phone")
            page.set_viewport_size({"width": 1280, "height": 720})
    return clipped


def look_at_own_connections(browser, site):
    page = browser.new_page(viewport={"width": 390, "height": 800})
    page.goto(f"{site.url}/oauth/connections")
    page.locator("[name=username]").fill("support-desk@example.com")
    page.locator("[name=password]").fill(PASSWORD)
    page.locator("[name=password]").press("Enter")
    expect(page.locator(".badge")).to_have_css("background-color", "rgb(23, 112, 60)")
    for scheme in ("light", "dark"):
        page.emulate_media(color_scheme=scheme)
        picture(page, f"connections-{scheme}")


def revoke_in_bulk(page, family_id, theme):
    page.locator(f"[name=_selected_action][value='{family_id}']").check()
    page.locator("select[name=action]").select_option("revoke_selected", force=True)
    page.locator("button[name=index]").click()
    confirm = page.get_by_role("button", name="Yes, I\u2019m sure")
    expect(confirm).to_have_css("background-color", "rgb(186, 33, 33)")
    expect(page.get_by_role("heading", name="Revoke 1 connection?")).to_be_visible()
    picture(page, f"{theme}-confirm")
    confirm.click()
    expect(page.get_by_text("Revoked 1 connection.")).to_be_visible()


def fill_in_forms(page, admin, theme):
    page.get_by_role("link", name="Create an API key").click()
    expect(page.locator("#id_name")).to_have_css("border-top-width", "1px")
    page.locator("#id_name").fill("Nightly")
    picture(page, f"{theme}-api-key")
    press(page, "Create an API key")
    expect(page.locator("#secret")).to_be_visible()

    page.goto(f"{admin}/client/add/")
    expect(page.locator("#id_name")).to_have_css("border-top-width", "1px")
    page.locator("#id_name").fill("Reports")
    page.locator("#id_redirect_uris").fill("https://reports.example.com/callback")
    picture(page, f"{theme}-client-add")
    page.locator("[name=_save]").click()
    expect(page.locator("#secret")).to_be_visible()
    picture(page, f"{theme}-secret")
