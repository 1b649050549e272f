from tests.support.factories import PASSWORD, UserFactory
from tests.support.http import ok, query
from tests.support.records import family_of

PAGE = "/oauth/connections"


def test_disconnect(site, user, tokens):
    strangers = site.app(client_name="Not mine").connect(UserFactory())
    browser = site.browser(user)
    page = browser.get(PAGE)
    assert "Test app" in page.text
    assert "Not mine" not in page.text
    own = str(family_of(tokens).pk)
    assert browser.submit(page, disconnect=own, csrfmiddlewaretoken=None).status_code == 403
    for other in (str(family_of(strangers).pk), "nonsense", None):
        assert browser.submit(page, disconnect=other).status_code == 302
    assert site.accepts(strangers)
    assert site.accepts(tokens)
    after = browser.get(browser.submit(page, disconnect=own).headers["Location"])
    assert "No apps are connected" in after.text
    assert not site.accepts(tokens)


def test_the_page_needs_a_login(site):
    assert site.http.get(PAGE).headers["Location"].startswith("/accounts/login/")


def test_apps_of_one_name_are_told_apart(site, user, advance):
    uris = ("https://one.test/cb", "https://two.test/cb")
    first, _second = (site.app(client_name="Claude", redirect_uris=[u]).connect(user) for u in uris)
    site.call(first)
    page = site.browser(user).get(PAGE).text
    for text in ("one.test", "two.test", "Last used just now", '<a href="/">Back to site.test'):
        assert text in page
    advance(minutes=3)
    assert "Last used 3\xa0minutes ago" in site.browser(user).get(PAGE).text


def test_consent_names_the_site_and_lets_one_switch_account(site, app, user, configure):
    configure(SITE_NAME="Notes & Co")
    browser, other = site.browser(user), UserFactory()
    page = browser.get(f"{app.authorize_url()}&mcp_switch_account=1")  # A link signs nobody out.
    assert "<header>Notes &amp; Co</header>" in page.text
    login = browser.get(browser.submit(page, mcp_switch_account="1").headers["Location"])
    assert browser.get(PAGE).status_code == 302
    consent = browser.log_in(login, other.username, PASSWORD)
    tokens = ok(app.exchange(query(browser.submit(consent, allow="1"))["code"]))
    assert family_of(tokens).user == other


def test_consent_shows_an_address_beside_the_name(app):
    page = app.visit(UserFactory(username="fc68", email="<ann>@site.test"))
    assert "<bdi>fc68</bdi> (<bdi>&lt;ann&gt;@site.test</bdi>)" in page.text
    page = app.visit(UserFactory(username="bob@site.test", email="Bob@site.test"))
    assert "<bdi>bob@site.test</bdi></dd>" in page.text
