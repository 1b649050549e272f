"""After consent, the browser visits the resource's provider. A cookie ties its return to it."""

from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from mcp_oauth.conf import get_config
from mcp_oauth.host import extras
from mcp_oauth.http.peer import address_of
from mcp_oauth.models.users import User
from mcp_oauth.storage.encryption import new_secret
from mcp_oauth.tokens.authorization import Authorization


def go_to_provider(
    request: HttpRequest, asked: Authorization, state: str | None, user: User | None
) -> HttpResponse:
    name = _cookie_name()
    browser = browser_of(request)  # Kept, so that two tabs can sign in at once.
    browser = browser if browser.isascii() and len(browser) == 43 else new_secret()
    response = HttpResponseRedirect(
        extras.upstream().begin_visit(asked, state, user, browser, address_of(request))
    )
    response.set_cookie(
        name,
        browser,
        max_age=extras.upstream().visit_lifetime,
        secure=name.startswith("__Host-"),
        httponly=True,
        samesite="Lax",
    )
    return response


def browser_of(request: HttpRequest) -> str:
    return request.COOKIES.get(_cookie_name(), "")


def _cookie_name() -> str:
    # The prefix keeps a neighbouring subdomain from planting a cookie of its own.
    is_https = get_config().issuer.lower().startswith("https:")
    return "__Host-mcp_oauth_browser" if is_https else "mcp_oauth_browser"
