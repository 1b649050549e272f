"""Whether a consent still stands. Asked whenever a token is to be issued or extended."""

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, TokenFamily, UpstreamSession
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.revocation import revoke_family

# The refusals below that have revoked the family.
ENDINGS = (Reason.NO_LONGER_PERMITTED, Reason.UPSTREAM_GONE)


def grantable_scopes(family: TokenFamily, client: Client) -> list[str]:
    """Those of the family's scopes that can still be granted."""
    resource = get_config().resource(family.resource)
    if resource is None or not client.may_use(resource):
        raise Refusal(Reason.RESOURCE_REMOVED, family.resource)
    limit = scopes.allowed(resource, client)
    granted = [name for name in family.scopes if name in limit]
    if not granted:
        raise Refusal(Reason.RESOURCE_REMOVED, family.scope)
    granted = scopes.with_identity(granted, family.scopes)
    if family.user is None or not family.user.is_active:
        raise Refusal(Reason.USER_INACTIVE)
    if not scopes.site_permits(family.user, client, resource, granted, family.context):
        raise _ended(family, Reason.NO_LONGER_PERMITTED)
    if provider := resource.upstream:
        sessions = UpstreamSession.objects.usable().filter(provider=provider.name)
        if family.tsid is None or not sessions.filter(pk=family.tsid).exists():
            raise _ended(family, Reason.UPSTREAM_GONE)
    return granted


def _ended(family: TokenFamily, reason: Reason) -> Refusal:
    revoke_family(family.pk, reason.code)
    return Refusal(reason)
