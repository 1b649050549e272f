"""A user's token at the provider, for an MCP server in another process."""

from uuid import UUID

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import get_config
from mcp_oauth.errors import Refusal
from mcp_oauth.reasons import Reason
from mcp_oauth.views.endpoint import endpoint, resource_server
from mcp_oauth.views.params import Params


@endpoint("POST")
def upstream_tokens(request: HttpRequest, tsid: str) -> HttpResponse:
    if not get_config().upstream_token_endpoint:
        return JsonResponse({"error": "not_found"}, status=404)
    from mcp_oauth.upstream.service import token_for_server

    params = Params.from_body(request)
    client = resource_server(request, params)
    if not client.can_fetch_upstream_tokens:
        raise Refusal(Reason.ENDPOINT_NOT_ALLOWED, "Upstream tokens").about(client.client_id)
    try:
        session_id = UUID(tsid)
    except ValueError:
        raise Refusal(Reason.UPSTREAM_NO_SESSION) from None
    credential = token_for_server(client, session_id, (params.get("rejected_sha256") or "").lower())
    return JsonResponse({"access_token": credential.bearer_token})
