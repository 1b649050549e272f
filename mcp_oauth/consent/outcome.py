"""What follows once the user has allowed a request, on our page or on the site's."""

from django.http import HttpRequest

from mcp_oauth.consent import session
from mcp_oauth.host import extras
from mcp_oauth.http import pages
from mcp_oauth.http.peer import address_of
from mcp_oauth.models.users import User
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code
from mcp_oauth.tokens.grants.authorization_code import issue_code


def carry_out(
    request: HttpRequest,
    allowed: Authorization,
    user: User | None,
    state: str | None,
    browser: str,
    *,
    has_session: bool = True,
) -> str:
    """Where the browser goes next: to the provider or the client. For a device, "" is nowhere."""
    allowed = allowed.permitting(remark=session.impersonation_in(request) if user else "")
    if allowed.resource.upstream or user is None:
        about = (allowed, state, user, browser, address_of(request))
        return extras.upstream().begin_visit(*about, has_session=has_session)
    if allowed.device:
        device_code.approve(allowed, user)
        return ""
    return pages.client_url(allowed.redirect_uri, state, code=issue_code(allowed, user))
