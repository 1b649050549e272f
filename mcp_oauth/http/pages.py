"""What every page that a person sees does around its own work."""

import secrets
from collections.abc import Callable
from functools import wraps
from typing import Any

from django.conf import settings
from django.contrib.auth import logout
from django.contrib.auth.views import redirect_to_login
from django.core.exceptions import DisallowedRedirect
from django.http import HttpRequest, HttpResponse, HttpResponseNotAllowed
from django.template.loader import render_to_string
from django.urls import get_script_prefix
from django.views.decorators.cache import never_cache
from django.views.decorators.csrf import csrf_exempt, csrf_protect

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.host import tenancy
from mcp_oauth.http import responses
from mcp_oauth.http.params import check_form
from mcp_oauth.http.peer import at_its_host, require_https, require_issuer
from mcp_oauth.http.policy import Page
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import conceals

View = Callable[..., HttpResponse]


def allow_popup(view: Callable[..., Any]) -> Callable[..., Any]:
    """Public. For a login view, so that a client that opened it in a popup keeps its link to it."""

    @wraps(view)
    def wrapped(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        response = view(request, *args, **kwargs)
        response["Cross-Origin-Opener-Policy"] = "unsafe-none"
        return response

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


def _error_page(request: HttpRequest, refusal: Refusal) -> HttpResponse:
    responses.report(request, refusal)
    reason = refusal.reason
    # How a fetch failed would tell a stranger about this server's network.
    detail = "" if reason.status >= 500 else refusal.detail
    is_stale_client = reason in (Reason.UNKNOWN_CLIENT, Reason.REDIRECT_MISMATCH)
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
    try:
        return redirect_to_login(then or request.get_full_path())
    except DisallowedRedirect:
        detail = "Its URL is longer than Django will carry through a login."
        raise Refusal(Reason.REQUEST_TOO_LARGE, detail) from None


def to_new_login(request: HttpRequest, then: str = "") -> HttpResponse:
    """Many login views wave a signed-in user through, so the user is signed out first."""
    response = to_login(request, then)
    if request.user.is_authenticated:
        logout(request)
    return response
