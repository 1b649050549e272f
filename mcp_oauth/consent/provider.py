"""After consent, the browser visits the resource's provider. A cookie ties its return to it."""

from datetime import timedelta

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from mcp_oauth.conf import get_config
from mcp_oauth.host import extras
from mcp_oauth.storage.encryption import new_secret


def browser_of(request: HttpRequest) -> str:
    return request.COOKIES.get(_cookie_name(), "")


def mark_for(request: HttpRequest) -> str:
    browser = browser_of(request)  # Kept, so that two tabs can sign in at once.
    return browser if browser.isascii() and len(browser) == 43 else new_secret()


def redirect_marked(url: str, browser: str, wait_seconds: int = 0) -> HttpResponse:
    """`wait_seconds` is how long it may be until the visit begins."""
    name, response = _cookie_name(), HttpResponseRedirect(url)
    response.set_cookie(
        name,
        browser,
        max_age=extras.upstream().visit_lifetime + timedelta(seconds=wait_seconds),
        secure=name.startswith("__Host-"),
        httponly=True,
        samesite="Lax",
    )
    return response


def _cookie_name() -> str:
    # The prefix keeps a neighbouring subdomain from planting a cookie of its own.
    is_https = get_config().issuer.lower().startswith("https:")
    return "__Host-mcp_oauth_browser" if is_https else "mcp_oauth_browser"
