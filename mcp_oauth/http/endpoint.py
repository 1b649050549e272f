"""What every JSON endpoint does around its own work."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.views.decorators.csrf import csrf_exempt
from django.views.decorators.debug import sensitive_post_parameters

from mcp_oauth.clients.authentication import authenticated
from mcp_oauth.host import tenancy
from mcp_oauth.http import responses
from mcp_oauth.http.credentials import credentials_of, names_a_client
from mcp_oauth.http.params import Params, malformed
from mcp_oauth.http.peer import address_of, at_its_host, require_https, require_issuer
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import conceals

View = Callable[..., HttpResponse]


def endpoint(*served: str) -> Callable[[View], View]:
    """One that takes only GET publishes a document. Any other deals in secrets."""
    is_public = served == ("GET",)
    allowed = ("GET", "HEAD") if is_public else served
    methods = ", ".join([*allowed, "OPTIONS"])

    def decorate(view: View) -> View:
        def answer(request: HttpRequest, **kwargs: Any) -> HttpResponse:
            if request.method == "OPTIONS":
                return responses.preflight(request, methods)
            if not is_public:
                require_https(request)
                require_issuer(request)
            if request.method not in allowed:
                body = malformed(f"Use {' or '.join(served)}.").wire
                return JsonResponse(body, status=405, headers={"Allow": methods})
            with responses.outage_as_refusal():
                tenancy.require_own_users()
                return view(request, **kwargs)

        @wraps(view)
        @sensitive_post_parameters()
        @at_its_host
        @conceals
        def wrapped(request: HttpRequest, **kwargs: Any) -> HttpResponse:
            try:
                response = answer(request, **kwargs)
            except Refusal as refusal:
                response = responses.json_refusal(request, refusal)
                if response.status_code == 401:
                    response["WWW-Authenticate"] = 'Basic realm="oauth"'  # RFC 6749 §5.2
            responses.add_headers(response, responses.cors_headers())
            if not is_public:
                responses.add_headers(response, {"Cache-Control": "no-store", "Pragma": "no-cache"})
            return response

        return responses.exempt_from_login_and_transactions(csrf_exempt(wrapped))

    return decorate


def client_of(
    request: HttpRequest, params: Params, *, may_be_new: bool = False, at_hand: Client | None = None
) -> AbstractContextManager[Client]:
    return authenticated(
        credentials_of(request, params), address_of(request), may_be_new=may_be_new, at_hand=at_hand
    )


def resource_server(request: HttpRequest, params: Params) -> Client:
    """A client that the operator made and that has proved who it is."""
    if not names_a_client(request, params):
        raise Refusal(Reason.WRONG_SECRET, "No credentials were sent.")
    with client_of(request, params) as client:
        if not client.is_confidential:
            raise Refusal(Reason.WRONG_SECRET, "A public client cannot use this endpoint.")
        if not client.is_operator_made:
            raise Refusal(Reason.ENDPOINT_NOT_ALLOWED)
        return client
