"""A user's token at the provider, for an MCP server in another process."""

from uuid import UUID

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import get_config
from mcp_oauth.host import extras
from mcp_oauth.http.endpoint import endpoint, resource_server
from mcp_oauth.http.params import Params
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


@endpoint("POST")
def upstream_tokens(request: HttpRequest, tsid: str) -> HttpResponse:
    if not get_config().upstream_token_endpoint:
        return JsonResponse({"error": "not_found"}, status=404)
    params = Params.from_body(request)
    client = resource_server(request, params)
    if not client.can_fetch_upstream_tokens:
        raise Refusal(Reason.ENDPOINT_NOT_ALLOWED, "Upstream tokens").about(client.client_id)
    try:
        session_id = UUID(tsid)
    except ValueError:
        raise Refusal(Reason.UPSTREAM_NO_SESSION) from None
    rejected = (params.get("rejected_sha256") or "").lower()
    credential = extras.upstream().token_for_server(client, session_id, rejected)
    return JsonResponse(
        {
            "access_token": credential.bearer_token,
            "scopes": credential.scopes,
            "fields": credential.fields,
        }
    )
