"""OpenID Connect Core §5.3."""

from typing import Any

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import get_config
from mcp_oauth.http import responses
from mcp_oauth.http.credentials import bearer_token
from mcp_oauth.http.endpoint import endpoint
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens import openid, uses, verification


@endpoint("GET", "POST")
def userinfo(request: HttpRequest) -> HttpResponse:
    try:
        return JsonResponse(_claims(bearer_token(request)))
    except Refusal as refusal:
        response, reason = responses.json_refusal(request, refusal), refusal.reason
    if reason is Reason.TOKEN_MISSING:  # RFC 6750 §3.1
        response["WWW-Authenticate"] = 'Bearer scope="openid"'
    elif reason.status in (401, 403):
        response["WWW-Authenticate"] = f'Bearer error="{reason.error}", scope="openid"'
    return response


def _claims(presented: str) -> dict[str, Any]:
    token = verification.verify(presented, lambda each: get_config().is_issued_here(each.url))
    uses.note(token)
    granted = token.scope.split()
    if token.user is None or "openid" not in granted:
        raise token.refusal(Reason.INSUFFICIENT_SCOPE, "Needs: openid")
    return openid.user_claims(token.user, granted)
