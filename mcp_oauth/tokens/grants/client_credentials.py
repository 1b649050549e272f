"""A token for the client itself (RFC 6749 §4.4)."""

from collections.abc import Sequence

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, TokenFamily
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.beginning import begin_now


def issue_to_client(
    client: Client, resource_url: str | None, requested: Sequence[str]
) -> minting.Issued:
    if not (client.is_operator_made and client.is_confidential):
        raise Refusal(Reason.GRANT_NOT_ALLOWED, "client_credentials")
    config = get_config()
    limits = map(config.issuers.filled_in_here, client.allowed_resources)
    url = resource_url or next(filter(config.is_issued_here, limits), "")
    resource = config.resource_asked_for(url)
    # A resource with an upstream provider needs a person to sign in there.
    if resource is None or resource.upstream or not client.may_use(resource):
        raise Refusal(Reason.UNKNOWN_RESOURCE, quoted_url(url))
    # With no user there is nobody to ask CAN_AUTHORIZE about, so the operator has to have said it.
    if resource.pattern and client.user_id is None and not client.is_bound_to(resource):
        raise Refusal(Reason.UNKNOWN_RESOURCE, f"The client is not allowed {resource.url}")
    chosen = scopes.choose(requested or client.allowed_scopes, resource, client)
    if client.user_id is not None:
        client = Client.objects.select_related("user").filter(pk=client.pk).first() or client
        if not (client.user and client.user.is_active):
            raise Refusal(Reason.USER_INACTIVE).about(user_id=client.user_id)
        if not scopes.site_permits(client.user, client, resource, chosen):
            raise Refusal(Reason.NO_LONGER_PERMITTED).about(user_id=client.user_id)
    family = TokenFamily(
        grant=TokenFamily.Grant.CLIENT_CREDENTIALS,
        client=client,
        user=client.user,
        resource=resource.url,
        scope=" ".join(chosen),
    )
    access = minting.access_token(family, chosen, family.created)
    begin_now(access.row)
    return minting.Issued(access)
