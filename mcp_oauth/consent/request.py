"""What a client asks a user for, by redirect or from a device."""

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.http.params import Params
from mcp_oauth.models import Client
from mcp_oauth.models.permit import FirstRequest, Permit
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.openid import may_have_id_tokens

# All that is read of an authorization request, besides its redirect URI.
PARAMETERS = (
    *("response_type", "client_id", "state", "scope", "resource"),
    *("code_challenge", "code_challenge_method", "nonce", "prompt", "max_age", "id_token_hint"),
)


def by_redirect(params: Params, client: Client, redirect_uri: str) -> Authorization:
    if params.keyword("response_type") != "code":
        raise Refusal(Reason.UNSUPPORTED_RESPONSE_TYPE)
    if "authorization_code" not in client.grant_types:
        raise Refusal(Reason.GRANT_NOT_ALLOWED, "authorization_code")
    return asked_in(params, client, redirect_uri, params.code_challenge())


def resource_in(params: Params) -> Resource:
    config, url = get_config(), params.resource()
    resource = config.resource_asked_for(url)
    if resource is None:
        raise Refusal(Reason.UNKNOWN_RESOURCE, quoted_url(url) if url else "None was named.")
    return resource


def asked_in(
    params: Params, client: Client, redirect_uri: str = "", challenge: str = ""
) -> Authorization:
    resource = resource_in(params)
    if not client.may_use(resource):
        raise Refusal(Reason.UNKNOWN_RESOURCE, f"The client is not allowed {resource.url}")
    chosen = scopes.choose(params.scopes(), resource, client)
    by_origin = uris.is_origin_of(params.resource() or "", resource.url)
    first = FirstRequest(chosen, scopes.allowed(resource, client), by_origin)
    if may_have_id_tokens(client.client_id):
        chosen = scopes.with_identity(chosen, params.scopes())
    permit = Permit(resource.url, chosen, first_request=first, redirect_uri=redirect_uri)
    return Authorization(client, resource, permit, redirect_uri, challenge)
