"""mcp_doctor against the logins, URLconfs and patches that real products have."""

from io import StringIO

import pytest
from django.apps import apps
from django.conf.urls.i18n import i18n_patterns
from django.contrib.auth.decorators import login_required
from django.contrib.auth.views import LoginView
from django.core.checks import registry
from django.core.management import CommandError, call_command
from django.http import HttpResponse, HttpResponseRedirect
from django.urls import include, path, re_path, set_script_prefix
from urllib3.connection import HTTPConnection
from urllib3.exceptions import HTTPError

from mcp_oauth.guard import protect
from mcp_oauth.models import Client
from tests.console.test_doctor import answering, diagnosis
from tests.console.test_doctor import serve as serve
from tests.core.test_checks import messages
from tests.site.urls import echo
from tests.support.hosting import REROUTING, urlconf
from tests.support.http import Site
from tests.support.records import command
from tests.support.stub_server import StubServer

pytestmark = [pytest.mark.django_db(transaction=True), pytest.mark.usefixtures("plain_urls")]
OURS = [path("", include("mcp_oauth.urls")), re_path(r"^mcp/?$", protect(echo))]
LOGIN = LoginView.as_view()
PASSWORD = '<input type="password" name="password">'


def about_login():
    """The doctor's first finding about the login, and what follows it."""
    try:
        call_command("mcp_doctor", stdout=(out := StringIO()))
    except CommandError:
        assert "FAIL" in out.getvalue()
    before, _, after = out.getvalue().partition("  Login: ")
    assert after, before
    assert not Client.objects.exists()
    return before.split()[-1], after


def showing(html, status=200):
    return lambda request: HttpResponse(html, status=status)


def going_to(url):
    return lambda request: HttpResponseRedirect(url)


def remembering(request):
    request.session["then"] = request.GET["next"]
    return HttpResponseRedirect("/form/")


def needing_a_cookie(request):
    if "seen" in request.COOKIES:
        return LOGIN(request)
    response = HttpResponseRedirect(request.get_full_path())
    response.set_cookie("seen", "1")
    return response


@pytest.fixture
def use_login(settings):
    def use(view):
        pages = [path("accounts/login/", view), path("form/", LOGIN)]
        settings.ROOT_URLCONF = urlconf(*OURS, *pages)

    return use


@pytest.mark.parametrize(
    ("view", "level", "words"),
    [
        (LOGIN, "ok", "cannot know that the login then returns"),
        (needing_a_cookie, "ok", "keeps `next`"),
        (showing(f"<form method=post>{PASSWORD}</form>"), "ok", "keeps `next`"),
        (showing(f'<form action=".">{PASSWORD}</form>'), "FAIL", "drops `next`"),
        (showing(f'<form>{PASSWORD}<input name="next" value="/"></form>'), "FAIL", "drops `next`"),
        (going_to("/form/"), "FAIL", "does not get `next`"),
        (remembering, "warn", "whether a cookie keeps it"),
        (showing("<div id=app></div>"), "warn", "no password form"),
        (showing("", 401), "warn", "HTTP 401"),
        (showing("", 503), "FAIL", "HTTP 503"),
        (going_to("/gone/"), "FAIL", "HTTP 404"),
        (going_to("/accounts/login/"), "FAIL", "loop"),
        (login_required(LOGIN), "FAIL", "loop"),
    ],
)
def test_each_kind_of_login(serve, use_login, view, level, words):
    use_login(view)
    with serve():
        found, text = about_login()
    assert found == level, text
    assert words in text


def test_it_leaves_nothing_behind(serve, use_login):
    use_login(remembering)
    with serve() as url:
        Site(url).http.get("/.well-known/jwks.json")  # This makes the first signing key.
        before = {model: model.objects.count() for model in apps.get_models()}
        assert "cookie keeps it" in command("mcp_doctor")
    assert {model: model.objects.count() for model in before} == before


def test_another_hosts_login_is_not_visited(serve, settings):
    class Elsewhere(StubServer):
        def answer(self, request):
            visits.append(request)
            return 200, "", {}

    visits = []
    with Elsewhere() as elsewhere, serve():
        settings.LOGIN_URL = f"{elsewhere.url}/login"
        level, text = about_login()
    assert (level, visits) == ("warn", [])
    assert f"{elsewhere.url}/login. The doctor cannot know" in text


@pytest.mark.parametrize("login_url", ["/login", "/login/", "/de/login/"])
@pytest.mark.parametrize("is_translated", [False, True])
def test_a_login_behind_a_slash_or_a_language(serve, settings, login_url, is_translated):
    login = path("login/", LOGIN)
    settings.ROOT_URLCONF = urlconf(*OURS, *(i18n_patterns(login) if is_translated else [login]))
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "django.middleware.locale.LocaleMiddleware"]
    settings.LOGIN_URL = login_url
    exists = is_translated or "de" not in login_url
    assert ("W003" not in messages()) == exists
    with serve():
        assert about_login()[0] == ("ok" if exists else "FAIL")


def test_a_login_that_lacks_the_script_prefix(serve, settings, configure, request):
    def under_app(environ, start, django):
        if not environ["PATH_INFO"].startswith(("/app/", "/.well-known/")):
            start("404 Not Found", [])
            return []
        return django(environ | {"PATH_INFO": environ["PATH_INFO"].removeprefix("/app")}, start)

    settings.FORCE_SCRIPT_NAME = "/app"
    set_script_prefix("/app")
    request.addfinalizer(lambda: set_script_prefix("/"))
    with serve(under_app) as url:
        configure(ISSUER=f"{url}/app", RESOURCES=[f"{url}/app/mcp"])
        level, text = about_login()
        assert level == "FAIL"
        assert f"HTTP 404 at {url}/accounts/login/" in text
        assert "script prefix" in text
        settings.LOGIN_URL = "login"
        assert about_login()[0] == "ok"


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("SESSION_COOKIE_PATH", "/oauth", "/o"),
        ("CSRF_COOKIE_PATH", "/oauth/", "/accounts/"),
        ("SESSION_COOKIE_DOMAIN", "127.0.0.1", ".site.test"),
    ],
)
def test_a_cookie_that_misses_our_pages(serve, settings, name, good, bad):
    with serve():
        setattr(settings, name, good)
        assert about_login()[0] == "ok"
        setattr(settings, name, bad)
        assert f"Login: {name} ({bad}) leaves out" in diagnosis()


def test_a_site_with_another_database(serve):
    with serve(answering("/.well-known/jwks", "200 OK", body=b'{"keys": [{"kid": "x"}]}')):
        level, text = about_login()
    assert level == "warn"
    assert "where the site runs" in text


@pytest.mark.parametrize("kept", [[], OURS[1:]], ids=["nothing", "the MCP view"])
def test_routes_in_the_root_urlconf_alone(serve, settings, kept):
    settings.MIDDLEWARE = [REROUTING, *settings.MIDDLEWARE]
    settings.REQUEST_URLCONF = urlconf(*kept)
    with serve():
        assert f"{REROUTING} sets `request.urlconf`" in diagnosis()


def test_routes_in_the_requests_urlconf_alone(serve, settings):
    settings.MIDDLEWARE = [REROUTING, *settings.MIDDLEWARE]
    settings.ROOT_URLCONF, settings.REQUEST_URLCONF = urlconf(), settings.ROOT_URLCONF
    with serve():
        assert "ok    Login" in command("mcp_doctor")


def test_a_host_that_blocks_local_addresses(serve, monkeypatch):
    def refuse(connection):
        raise HTTPError("Request to local address blocked")

    monkeypatch.setattr(HTTPConnection, "_new_conn", refuse)
    with serve():
        report = diagnosis()
    assert "local address blocked" in report
    assert "allow them for this one command" in report


def test_a_redirect_that_is_no_url(serve):
    with serve(answering("/accounts/", "302 Found", [("Location", "http://[\x1b")])):
        report = diagnosis()
    assert "\x1b" not in report
    assert not Client.objects.exists()


def test_a_check_that_raises(serve, monkeypatch):
    def broken(**kwargs):
        raise RuntimeError("broken on purpose")

    broken.tags = ["mcp_oauth"]
    monkeypatch.setattr(registry.registry, "registered_checks", {broken})
    with serve():
        report = diagnosis()
        assert "broken on purpose" in report
        assert "ok    Login" in report
        with pytest.raises(CommandError, match="broken on purpose"):
            call_command("mcp_doctor", skip_checks=False)
