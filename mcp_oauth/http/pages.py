"""What every page that a person sees does around its own work."""

import secrets
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.conf import settings
from django.contrib.auth import logout
from django.contrib.auth.views import redirect_to_login
from django.http import HttpRequest, HttpResponse, HttpResponseNotAllowed, JsonResponse
from django.template.loader import render_to_string
from django.urls import get_script_prefix
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_exempt, csrf_protect

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.host import tenancy
from mcp_oauth.http import long_urls, responses
from mcp_oauth.http.params import check_form
from mcp_oauth.http.peer import at_its_host, host_of, require_https, require_issuer
from mcp_oauth.http.policy import Page
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import conceals, quoted_url

View = Callable[..., HttpResponse]

_PARAMETER_AT_FAULT = {
    Reason.REDIRECT_MISMATCH: "redirect_uri",
    Reason.REDIRECT_HOST_NOT_ALLOWED: "redirect_uri",
    Reason.UNKNOWN_RESOURCE: "resource",
    Reason.DOCUMENT_NOT_ALLOWED: "client_id",
}


def allow_popup(view: Callable[..., Any]) -> Callable[..., Any]:
    """Public. For a login view, so that a client that opened it in a popup keeps its link to it."""

    @wraps(view)
    def wrapped(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        response = view(request, *args, **kwargs)
        response["Cross-Origin-Opener-Policy"] = "unsafe-none"
        return response

    wrapped.mcp_oauth_allows_popup = True  # type: ignore[attr-defined]  # For the system checks.
    return wrapped


def page(view: View) -> View:
    checked = csrf_protect(view)

    @wraps(view)
    @csrf_exempt  # From the middleware, which would read the form before its limits are checked.
    @at_its_host
    @conceals
    def wrapped(request: HttpRequest, *args: Any, **kwargs: Any) -> HttpResponse:
        if request.method not in ("GET", "HEAD", "POST"):
            return HttpResponseNotAllowed(["GET", "HEAD", "POST"])
        try:
            require_https(request)
            require_issuer(request)
            check_form(request)
            with responses.outage_as_refusal():
                tenancy.require_own_users()
                response = checked(request, *args, **kwargs)
            if response.status_code == 403 and not getattr(request, "csrf_processing_done", False):
                responses.report(request, Refusal(Reason.CSRF_FAILED, _csrf_trouble(request)))
        except Refusal as refusal:
            response = _error_page(request, refusal)
        response["X-Frame-Options"] = "DENY"
        # Under no-referrer, Chrome posts "Origin: null", which fails Django's CSRF check.
        response["Referrer-Policy"] = "same-origin"
        return response

    return responses.exempt_from_login_and_transactions(never_cache(allow_popup(wrapped)))


def show(
    request: HttpRequest, template: str, context: dict[str, Any], status: int = 200
) -> HttpResponse:
    nonce = secrets.token_urlsafe(16)
    site = {"mcp_site_name": get_config().site_name, "mcp_site_url": get_script_prefix()}
    context = {**context, **site, "style_nonce": nonce}
    text = render_to_string(f"mcp_oauth/{template}.html", context, request)
    # A form shows what was typed into it, which may be half of a surrogate pair.
    return Page(text.encode(settings.DEFAULT_CHARSET, "replace"), status, nonce)


def client_url(redirect_uri: str, state: str | None, **params: str) -> str:
    params |= {"state": state} if state else {}
    params["iss"] = get_config().issuer  # RFC 9207
    return redirects.with_params(redirect_uri, params)


def redirect(url: str) -> HttpResponse:
    """Not HttpResponseRedirect, which knows no app schemes. The URI has been matched by now."""
    return HttpResponse(status=302, headers={"Location": url})


def back_to_client(redirect_uri: str, state: str | None, **params: str) -> HttpResponse:
    return redirect(client_url(redirect_uri, state, **params))


def refuse_to_client(
    request: HttpRequest, refusal: Refusal, redirect_uri: str, state: str | None
) -> HttpResponse:
    responses.report(request, refusal)
    return back_to_client(redirect_uri, state, **refusal.wire)


def _csrf_trouble(request: HttpRequest) -> str:
    origin = request.headers.get("Origin")
    if origin and origin != f"{request.scheme}://{host_of(request)}":
        return f"The form came from {quoted_url(origin)} to {request.scheme}://{host_of(request)}"
    return "The token does not fit." if request.META.get("CSRF_COOKIE") else "No cookie came."


def _as_sent(request: HttpRequest, reason: Reason) -> str:
    """The stored detail hides whatever could be a secret. Its sender has it in the address bar."""
    sent = request.GET.get(_PARAMETER_AT_FAULT.get(reason, ""), "").strip()
    return sent if uris.split(sent) else ""


def _error_page(request: HttpRequest, refusal: Refusal) -> HttpResponse:
    responses.report(request, refusal)
    reason = refusal.reason
    # How a fetch failed would tell a stranger about this server's network.
    detail = "" if reason.status >= 500 else refusal.detail
    is_stale_client = reason in (Reason.UNKNOWN_CLIENT, Reason.REDIRECT_MISMATCH)
    if is_stale_client and request.headers.get("Accept") == "application/json":
        # mcp-remote asks so before it opens a browser, and registers again on this answer.
        return JsonResponse(refusal.wire | {"error": "invalid_client"}, status=400)
    detail = f"Got: {sent}" if (sent := _as_sent(request, reason)) and detail else detail
    context = {"reason": reason, "detail": detail, "is_stale_client": is_stale_client}
    if reason is Reason.DOCUMENT_UNAVAILABLE:  # Trying again seldom helps.
        context["remedy"] = reason.advice
    is_clients_fault = reason.status == 401 or reason is Reason.DOCUMENT_UNAVAILABLE
    status = 400 if is_clients_fault else reason.status
    try:
        with responses.outage_as_refusal():
            response = show(request, "error", context, status)
    except Refusal:  # The host's template needs the database.
        response = HttpResponse(reason.summary, content_type="text/plain", status=status)
    if refusal.retry_after:
        response["Retry-After"] = refusal.retry_after
    return response


def user_of(request: HttpRequest) -> User | None:
    """The signed-in user, or None."""
    user: User | None = getattr(request, "user", None)  # A site with CONSENT_URL may have none.
    return user if user and user.is_authenticated and user.is_active else None


def consenting_user_of(request: HttpRequest) -> User | None:
    """With CONSENT_URL, a session says nothing: it may be that of the browser's last user."""
    return None if get_config().consent_url else user_of(request)


def to_login(request: HttpRequest, then: str = "") -> HttpResponse:
    then = then or request.get_full_path()
    if len(then) <= long_urls.LONGEST_NEXT:
        return redirect_to_login(then)
    return long_urls.to_login(request, then)


def to_new_login(request: HttpRequest, then: str = "") -> HttpResponse:
    """Many login views wave a signed-in user through, so the user is signed out first."""
    response = to_login(request, then)
    if request.user.is_authenticated:
        logout(request)
    return response
