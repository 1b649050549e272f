"""How a device's consent ends: on a page, since there is no client to redirect to."""

from django.http import HttpRequest, HttpResponse

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.http import pages, responses
from mcp_oauth.models import DeviceCode
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code

_APPROVED = DeviceCode.Status.APPROVED.value


def approved(request: HttpRequest) -> HttpResponse:
    return pages.show(request, "device_done", {})


def refused(
    request: HttpRequest, asked: Authorization, refusal: Refusal, *, is_final: bool = True
) -> HttpResponse:
    refuse(request, asked, refusal, is_final=is_final)
    return pages.show(request, "device_done", {"reason": refusal.reason})


def refuse(request: HttpRequest, asked: Authorization, refusal: Refusal, *, is_final: bool) -> None:
    """Merely opening the link, perhaps in the wrong account, is not final."""
    if refusal.reason.error != "access_denied":
        raise refusal  # The code stays good, so that the user can try again.
    if is_final:
        device_code.deny(asked)
    responses.report(request, refusal)


def ended_url(ended: str = _APPROVED) -> str:
    """The same pages, for the site's own to send the browser to."""
    return redirects.with_params(get_config().endpoint("device"), {"outcome": ended})


def ended_page(request: HttpRequest, ended: str) -> HttpResponse:
    if ended == _APPROVED:
        return approved(request)
    denials = {each.code: each for each in Reason if each.error == "access_denied"}
    return pages.show(request, "device_done", {"reason": denials.get(ended, Reason.USER_DENIED)})
