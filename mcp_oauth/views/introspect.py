"""RFC 7662, for the servers behind a resource."""

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.guard import audience
from mcp_oauth.guard.acceptance import accept
from mcp_oauth.http.endpoint import endpoint, resource_server
from mcp_oauth.http.params import Params
from mcp_oauth.models import Token
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens import verification
from mcp_oauth.tokens.claims import claims_of


@endpoint("POST")
def introspect(request: HttpRequest) -> HttpResponse:
    params = Params.from_body(request)
    client = resource_server(request, params)
    if not client.can_introspect:
        raise Refusal(Reason.ENDPOINT_NOT_ALLOWED, "Introspection").about(client.client_id)
    presented, named = params.require("token"), params.resource()

    def is_audience(resource: Resource) -> bool:
        """A server for several customers can say whose URL the token came to."""
        is_named = named is None or resource == get_config().resource_named(named)
        is_ours = get_config().is_issued_here(resource.url)
        return is_named and is_ours and client.is_bound_to(resource)

    try:
        token = verification.verify(presented, is_audience)
        resource = audience.named(token.resource)
        access, _ = accept(token, presented, resource, needed=(), can_hand_over=False)
        row = Token.objects.select_related("family__client", "family__user").get(pk=token.id)
    except (Refusal, Token.DoesNotExist):
        return JsonResponse({"active": False})
    found = {"active": True, "token_type": "Bearer", "scope": access.scope}
    optional = {
        "username": token.user and token.user.get_username(),
        "context": access.context,
        "params": access.params,
    }
    return JsonResponse(claims_of(row) | found | {k: v for k, v in optional.items() if v})
