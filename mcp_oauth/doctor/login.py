"""An authorization request, followed to the login form as a browser follows it."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from urllib.parse import urljoin, urlsplit

import requests
from django.conf import settings
from django.utils.http import is_same_domain

from mcp_oauth.clients import redirects
from mcp_oauth.doctor import Finding, Stop
from mcp_oauth.doctor.login_page import password_forms
from mcp_oauth.doctor.sending import origin_of, page_of, send
from mcp_oauth.models import Client

STEP = "Login"
_MOST_REDIRECTS = 20  # As in browsers.
_TRY_IT = "Connect a client once, and see that the consent page follows the login."
_KEEP_NEXT = "Have the login carry `next` through its redirects and its form, and return to it."
_NOT_FOUND = (
    "Point LOGIN_URL at the login view. Under a script prefix, give it the view's name or a "
    "path with that prefix, and have the login's own redirects keep the prefix."
)


def examine(endpoint: str, resource: str, browser: requests.Session) -> Iterator[Finding]:
    yield from _cookies(endpoint)
    mark = secrets.token_hex(16)  # No quoting changes it, so it can be found wherever `next` goes.
    with _passing_client() as client:
        params = {
            "response_type": "code",
            "client_id": client.client_id,
            "redirect_uri": client.redirect_uris,
            "resource": resource,
            "code_challenge": secrets.token_urlsafe(32),
            "code_challenge_method": "S256",
            "state": mark,
        }
        try:
            yield _follow(browser, redirects.with_params(endpoint, params), mark)
        finally:
            _end_sessions(browser)


@contextmanager
def _passing_client() -> Iterator[Client]:
    """It has no grant, so it is of no use to anyone even if this process dies and leaves it."""
    client = Client.objects.create(
        name="mcp_doctor",
        auth_method=Client.AuthMethod.NONE,
        grant_types=[],
        redirect_uris="http://127.0.0.1/mcp-doctor",
    )
    try:
        yield client
    finally:
        client.delete()


def _end_sessions(browser: requests.Session) -> None:
    for cookie in browser.cookies:
        if cookie.name == settings.SESSION_COOKIE_NAME:
            import_module(settings.SESSION_ENGINE).SessionStore(cookie.value).delete()


def _cookies(endpoint: str) -> Iterator[Finding]:
    """From the settings, since only a login that succeeds would show it."""
    url = urlsplit(endpoint)
    effects = {"SESSION": "the login loops"}
    if not settings.CSRF_USE_SESSIONS:
        effects["CSRF"] = "consent fails the CSRF check"
    for kind, effect in effects.items():
        path, domain = (getattr(settings, f"{kind}_COOKIE_{each}") for each in ("PATH", "DOMAIN"))
        if path and not f"{url.path}/".startswith(path.removesuffix("/") + "/"):
            message = f"{kind}_COOKIE_PATH ({path}) leaves out {url.path}, so {effect}."
            yield Finding("FAIL", STEP, message, "Widen it, or include mcp_oauth.urls under it.")
        if domain and not is_same_domain(url.hostname or "", "." + domain.removeprefix(".")):
            message = f"{kind}_COOKIE_DOMAIN ({domain}) leaves out {url.hostname}, so {effect}."
            yield Finding("FAIL", STEP, message, "Widen it, or put ISSUER on that domain.")


def _follow(browser: requests.Session, start: str, mark: str) -> Finding:
    url = start
    for _redirect in range(_MOST_REDIRECTS):
        response = send(browser, STEP, "GET", url, headers={"Accept": "text/html"})
        if not response.is_redirect:
            _check_status(response, url, is_first=url == start)
            return _judge(response.text, url, mark, _may_remember(browser))
        url = urljoin(url, response.headers["Location"])
        if origin_of(url) != origin_of(start):
            message = f"It goes on to {page_of(url)}. The doctor cannot know what happens there."
            return Finding("warn", STEP, message, _TRY_IT)
    remedy = "Let a visitor who is not signed in see the login page, and check the cookies' paths."
    return Finding("FAIL", STEP, f"Its redirects loop, through {page_of(url)}", remedy)


def _check_status(response: requests.Response, url: str, is_first: bool) -> None:
    status = response.status_code
    message = f"An authorization request ends in HTTP {status} at {page_of(url)}"
    if status == 401:
        raise Stop(STEP, f"{message}. The doctor cannot know what follows.", _TRY_IT, "warn")
    if is_first:
        remedy = (
            "It should lead to the login. See the site's log, have any proxy pass /oauth/ on, "
            "and run the doctor with the site's own settings and database."
        )
        raise Stop(STEP, message, remedy)
    if status != 200:
        raise Stop(STEP, message, _NOT_FOUND if status == 404 else "See the site's log.")


def _may_remember(browser: requests.Session) -> bool:
    others = (settings.CSRF_COOKIE_NAME, settings.LANGUAGE_COOKIE_NAME)
    return any(each.name not in others for each in browser.cookies)


def _judge(html: str, url: str, mark: str, may_remember: bool) -> Finding:
    forms, page = password_forms(html), page_of(url)
    if any(each.carries(mark, url) for each in forms):
        message = (
            f"The form at {page} keeps `next`. The doctor does not sign in, so it cannot know "
            "that the login then returns there."
        )
        return Finding("ok", STEP, message)
    if not forms and (mark in url or mark in html):
        message = f"{page} gets `next`, but has no password form. The doctor cannot know the rest."
        return Finding("warn", STEP, message, _TRY_IT)
    message = f"The form at {page} drops `next`" if mark in url else f"{page} does not get `next`"
    if may_remember:
        message += ". The doctor cannot know whether a cookie keeps it."
        return Finding("warn", STEP, message, f"{_TRY_IT} If not: {_KEEP_NEXT}")
    return Finding("FAIL", STEP, f"{message}, so users never reach consent.", _KEEP_NEXT)
