"""Django's login views drop a long `next`, so such a query waits in a cookie instead."""

from contextlib import suppress

from django.contrib.auth.views import redirect_to_login
from django.core import signing
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect

from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest

LONGEST_NEXT = 2048
_LONGEST_COOKIE = 3900  # Browsers drop one of 4,096 bytes, and proxies its header with it.
_SECONDS = 3600
_NAME = "mcp_oauth_request"


def to_login(request: HttpRequest, then: str) -> HttpResponse:
    path, _mark, query = then.partition("?")
    waiting = signing.dumps(query, salt=_NAME, compress=True)
    if len(waiting) > _LONGEST_COOKIE:
        raise Refusal(Reason.REQUEST_TOO_LARGE, "Its URL is too long to carry through a login.")
    response = redirect_to_login(f"{path}?{_NAME}={_mark_of(query)}")
    response.set_cookie(
        _NAME,
        waiting,
        _SECONDS,
        path=path,
        samesite="Lax",
        secure=request.is_secure(),
        httponly=True,
    )
    return response


def resumed(request: HttpRequest) -> HttpResponse | None:
    """The way to the long URL, if this is the short one."""
    if _NAME not in request.GET:
        return None
    with suppress(signing.BadSignature):
        query = signing.loads(request.COOKIES.get(_NAME, ""), salt=_NAME)
        if _mark_of(query) == request.GET[_NAME]:  # Another tab may have replaced the cookie.
            return HttpResponseRedirect(f"?{query}")
    raise Refusal(Reason.REQUEST_TOO_LARGE, "Its long URL waited in a cookie, which has gone.")


def _mark_of(query: str) -> str:
    return digest(query)[:16]
