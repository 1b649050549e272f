"""Refusals as responses, CORS, and exemption from the host's middleware."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from django import db
from django.contrib.auth.decorators import login_not_required
from django.http import HttpRequest, HttpResponse, HttpResponseBase, JsonResponse

from mcp_oauth.host import runtime
from mcp_oauth.http.peer import address_of
from mcp_oauth.models.failures import diagnose
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit

View = TypeVar("View", bound=Callable[..., Any])

DOCTORS_PROBE = "Bearer mcp-doctor"
_STEPS_OF_A_SIGN_IN = (Reason.TOKEN_MISSING, Reason.DEVICE_PENDING, Reason.DEVICE_TOO_EAGER)
_ALLOWED_HEADERS = (
    "Authorization, Content-Type, Last-Event-ID, MCP-Protocol-Version, Mcp-Method, Mcp-Name, "
    "Mcp-Session-Id"
)
_EXPOSED_HEADERS = (
    "WWW-Authenticate, Retry-After, Mcp-Session-Id, MCP-Protocol-Version, X-New-Access-Token, "
    "X-New-Token-Expires-In"
)


def exempt_from_login_and_transactions(view: View) -> View:
    """From LoginRequiredMiddleware, and from ATOMIC_REQUESTS."""
    return runtime.exempt_from_transactions(login_not_required(view))


@contextmanager
def outage_as_refusal() -> Iterator[None]:
    """Clients throw their tokens away on 400 and 401, so an outage must look like neither."""
    try:
        yield
    except db.Error as error:
        raise Refusal(*diagnose(error)) from error


def report(request: HttpRequest, refusal: Refusal) -> None:
    sent = request.META.get("HTTP_AUTHORIZATION")
    is_probe = refusal.reason is Reason.TOKEN_UNKNOWN and sent == DOCTORS_PROBE
    if refusal.reason in (Reason.DATABASE_UNAVAILABLE, Reason.DATABASE_NOT_MIGRATED):
        audit.log_refusal(refusal)
    elif refusal.reason not in _STEPS_OF_A_SIGN_IN and not is_probe:
        audit.record_refusal(refusal, address_of(request))


def json_refusal(request: HttpRequest, refusal: Refusal) -> HttpResponse:
    report(request, refusal)
    return json_error(refusal)


def json_error(refusal: Refusal) -> HttpResponse:
    response = JsonResponse(refusal.wire, status=refusal.reason.status)
    response["Cache-Control"] = "no-store"
    if refusal.retry_after:
        response["Retry-After"] = refusal.retry_after
    return response


def preflight(request: HttpRequest, methods: str) -> HttpResponse:
    # Mcp-Param-* names come from the tools, so no fixed list can hold them all.
    asked = request.headers.get("Access-Control-Request-Headers", "")[:4096]
    named = re.findall(r"[A-Za-z0-9_-]+", asked)
    headers = {
        "Access-Control-Allow-Methods": methods,
        "Access-Control-Allow-Headers": ", ".join([_ALLOWED_HEADERS, *named]),
        "Access-Control-Max-Age": "3600",
    }
    return HttpResponse(status=204, headers=headers)


def cors_headers(origin: str = "*") -> dict[str, str]:
    """Never with credentials: nothing that is shared this way reads a cookie."""
    return {
        "Access-Control-Allow-Origin": origin,
        "Access-Control-Expose-Headers": _EXPOSED_HEADERS,
    }


def add_headers(response: HttpResponseBase, headers: dict[str, str]) -> None:
    for name, value in headers.items():
        is_list = name in ("Vary", "Access-Control-Expose-Headers") and name in response
        response[name] = f"{response[name]}, {value}" if is_list else value
