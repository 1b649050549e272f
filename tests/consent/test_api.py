"""What is particular to the API behind a site's own page."""

import jwt
import pytest
from django.contrib.auth import get_user_model
from django.contrib.sessions.backends.base import SessionBase
from django.core.checks import run_checks
from rest_framework.authentication import BaseAuthentication, SessionAuthentication

from mcp_oauth.api import connections
from mcp_oauth.clients import fetching
from mcp_oauth.consent.handle import LIFETIME_SECONDS
from mcp_oauth.models import AuthorizationCode
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.testing import token_for
from tests.adoption.test_context import Choose
from tests.clients.keys import document_app
from tests.company.idp import verified_person
from tests.consent.front_ends import JWT, TheSites
from tests.support.factories import PASSWORD, UserFactory
from tests.support.http import ISSUER, ok, query, visit
from tests.support.records import database_dump

ALLOW = {"json": {"allow": True}}


class Trusting(BaseAuthentication):
    """As one that checks signatures against our keys would."""

    def authenticate(self, request):
        token = request.headers["Authorization"].split()[1]
        claims = jwt.decode(token, options={"verify_signature": False})
        return get_user_model().objects.get(pk=claims["sub"]), claims


class WithoutCsrf(SessionAuthentication):
    def enforce_csrf(self, request):
        pass


def authenticating(settings, *classes):
    settings.REST_FRAMEWORK = {"DEFAULT_AUTHENTICATION_CLASSES": classes}


def test_what_the_page_gets(theirs, site, user, configure):
    configure(CONSENT_FORM=Choose)
    acme = user.groups.create(name="Acme")
    page = theirs.open(site.app(client_name="<b>Evil").authorize_url()).page
    assert "no-store" in page.headers["Cache-Control"]
    body = ok(page)
    assert (body["client_name"], body["self_declared"]) == ("<b>Evil", True)
    assert [name for name in body if "Evil" in str(body[name])] == body["untrusted"][:2]
    field = body["form"][0]
    assert (field["name"], field["type"], field["required"]) == ("organisation", "select", True)
    assert field["choices"][-1] == {"value": str(acme.pk), "label": "Acme"}
    errors = theirs.api("POST", theirs.path, json={"allow": True, "scopes": []})
    assert (errors.status_code, set(errors.json())) == (400, {"organisation", "scopes"})


@pytest.mark.django_db(transaction=True)
def test_no_session_is_read_or_made(theirs, site, app, user, use_provider, monkeypatch):
    theirs.browser = site.browser(UserFactory())  # Somebody who used this browser before.
    cookie = {"Cookie": f"sessionid={theirs.browser.http.cookies['sessionid']}"}
    monkeypatch.setattr(SessionBase, "_session", property(lambda self: pytest.fail("It was read.")))
    theirs.open(app.authorize_url())
    at_provider = ok(theirs.api("POST", theirs.path, headers=cookie, **ALLOW))["redirect_to"]
    back = theirs.browser.get(visit(at_provider).headers["Location"])
    assert ok(site.call(ok(app.exchange(query(back)["code"]))))["user"] == user.username


def test_our_own_page_grants_nothing(theirs, site, app, user, configure):
    configure(CONSENT_URL=None)
    page = (browser := site.browser(user)).get(app.authorize_url())
    configure(CONSENT_URL="/app/#/consent")
    assert (
        browser.submit(page, allow="1").headers["Location"].startswith(f"{ISSUER}/app/#/consent?")
    )
    assert not AuthorizationCode.objects.exists()


def test_a_handle_stores_nothing_is_whole_and_expires(theirs, app, advance):
    before = database_dump()
    path = theirs.open(app.authorize_url()).path
    assert database_dump() == before
    middle = len(path) // 2
    altered = path[:middle] + ("A" if path[middle] != "A" else "B") + path[middle + 1 :]
    for each in (altered, path[:-8], "consent/é", "consent/%00"):
        assert theirs.api("POST", each, **ALLOW).status_code == 404
    advance(seconds=LIFETIME_SECONDS + 1)
    theirs.log_in()
    assert theirs.api("POST", path, **ALLOW).json()["error"] == "handle_invalid"


@pytest.mark.django_db(transaction=True)
def test_whose_a_handle_is_before_a_provider(theirs, site, app, use_provider, configure):
    path, other = theirs.open(app.authorize_url()).path, TheSites(site, UserFactory())
    assert other.api("POST", path, **ALLOW).json()["error"] == "handle_invalid"
    cookies = "; ".join(f"{name}={value}" for name, value in theirs.browser.http.cookies.items())
    ok(other.api("POST", path, headers={"Cookie": cookies}, **ALLOW))  # They changed accounts.
    configure(CONSENT_URL="/consent")  # Such a page always has the cookie to send.
    assert theirs.api("POST", path, **ALLOW).json()["error"] == "handle_invalid"


def test_strangers_cannot_keep_a_new_document_out(theirs, site, fetcher, monkeypatch):
    monkeypatch.setattr(fetching, "_ALL_STRANGERS", Limit("none left", 0, 60))
    assert "code=" in theirs.open(document_app(site, fetcher).authorize_url()).answer()


def test_anothers_cookie_is_not_the_users_session(theirs, site, app, user, settings, configure):
    configure(OPENID_CLAIMS=verified_person)
    url = f"/oauth/api/{theirs.open(app.authorize_url(max_age='600')).path}"
    authenticating(settings, "rest_framework.authentication.BasicAuthentication")
    for owner, status in ((UserFactory(), 403), (user, 200)):
        assert site.browser(owner).get(url, auth=(user.username, PASSWORD)).status_code == status


def test_a_bad_request_is_no_open_redirect(theirs, app):
    for params in ({"code_challenge": None}, {"redirect_uri": "https://evil.test/"}):
        assert app.visit(None, **params).status_code == 400


@pytest.mark.parametrize(
    "body",
    [
        *(b"", b"[]", b"null", b"{", b"\xff", b"[" * 5000, b'{"allow": "perhaps"}', b" " * 70000),
        *(b'{"allow": true, "scopes": "read"}', b'{"allow": true, "form": []}'),
        *(
            b'{"allow": true, "form": {"organisation": %b}}' % each
            for each in (b'"\\ud800"', b"{}")
        ),
        b'{"allow": true, "form": {"organisation": "\\u0000"}}',
    ],
    ids=lambda body: body[:50].decode("latin-1"),
)
def test_bad_answers(theirs, app, configure, body):
    configure(CONSENT_FORM=Choose)
    theirs.open(app.authorize_url())
    headers = {"Content-Type": "application/json"}
    assert theirs.api("POST", theirs.path, content=body, headers=headers).status_code == 400


def test_only_json_and_only_a_user(theirs, site, app):
    theirs.open(app.authorize_url())
    assert theirs.api("POST", theirs.path, data={"allow": "true"}).status_code == 415
    for path in (theirs.path, "connections"):
        assert site.http.get(f"/oauth/api/{path}").status_code == 401


@pytest.mark.parametrize("lenient", ["mcp_oauth.contrib.drf.BearerAuthentication", Trusting])
def test_a_connection_cannot_widen_itself(theirs, app, user, settings, lenient):
    theirs.open(app.authorize_url(scope="admin"))
    authenticating(settings, lenient if isinstance(lenient, str) else f"{__name__}.Trusting", JWT)
    theirs.token = token_for(user)
    assert theirs.api("POST", theirs.path, **ALLOW).status_code in (401, 403)
    assert theirs.api("GET", "connections").status_code in (401, 403)
    in_query = {"params": {"access_token": theirs.token}}
    theirs.log_in()
    authenticating(settings, JWT)
    assert theirs.api("GET", "connections", **in_query).status_code == 403


@pytest.mark.parametrize("kind", [SessionAuthentication, WithoutCsrf])
def test_a_session_needs_the_csrf_token(theirs, site, app, user, settings, kind):
    url = f"/oauth/api/{theirs.open(app.authorize_url()).path}"
    authenticating(settings, f"{kind.__module__}.{kind.__name__}")
    http = site.browser(user).http
    assert http.post(url, **ALLOW).status_code == 403
    http.cookies.set("csrftoken", "c" * 32)
    headers = {"X-CSRFToken": "c" * 32, "Origin": ISSUER}
    assert "code=" in ok(http.post(url, headers=headers, **ALLOW))["redirect_to"]


def test_a_new_login_is_asked_for_until_the_token_shows_one(theirs, app, configure, advance):
    configure(OPENID_CLAIMS=verified_person)
    advance(seconds=5)
    theirs.open(app.authorize_url(prompt="login"))
    assert "login_required" in theirs.answer()
    theirs.log_in()
    assert "code=" in theirs.answer()
    del theirs.token["auth_time"]  # Its `iat` is new, as it would be after a mere refresh.
    assert "login_required" in theirs.answer()


def test_listing_and_ending_ones_own(theirs, site, user, monkeypatch):
    monkeypatch.setattr(connections, "PAGE_SIZE", 2)
    other = TheSites(site, UserFactory())
    tokens = [token_for(each) for each in (user, user, other.user, user)]
    first = ok(theirs.api("GET", "connections"))
    second = ok(theirs.api("GET", first["next"].removeprefix(f"{ISSUER}/oauth/api/")))
    assert (len(first["results"]), len(second["results"]), second["next"]) == (2, 1, None)
    assert theirs.api("GET", "connections?after=x").status_code == 400
    path = f"connections/{first['results'][0]['id']}"
    assert [each.api("DELETE", path).status_code for each in (other, theirs, theirs)] == [
        *(404, 204, 404)
    ]
    assert list(map(site.accepts, tokens)) == [True, True, True, False]


@pytest.mark.parametrize("url", ["//evil.test", "http://site.test/x", "consent", "/{tenant}", 1])
def test_a_url_that_cannot_be_one(site, configure, url):
    configure(CONSENT_URL=url)
    assert [each.id for each in run_checks(tags=["mcp_oauth"])] == ["mcp_oauth.E001"]
