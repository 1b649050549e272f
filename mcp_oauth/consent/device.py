"""How a device's consent ends: on a page, since there is no client to redirect to."""

from django.http import HttpRequest, HttpResponse

from mcp_oauth.http import pages, responses
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code


def approved(request: HttpRequest) -> HttpResponse:
    return pages.show(request, "device_done", {})


def refused(
    request: HttpRequest, asked: Authorization, refusal: Refusal, *, is_final: bool = True
) -> HttpResponse:
    """Merely opening the link, perhaps in the wrong account, is not final."""
    if refusal.reason.error != "access_denied":
        raise refusal  # The code stays good, so that the user can try again.
    if is_final:
        device_code.deny(asked)
    responses.report(request, refusal)
    return pages.show(request, "device_done", {"reason": refusal.reason})
