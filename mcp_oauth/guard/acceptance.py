"""From a presented token to an Access, for the guard, TokenVerifier and introspection alike."""

from collections.abc import Sequence

from django.http import HttpRequest

from mcp_oauth.conf import Resource
from mcp_oauth.guard import site_tokens
from mcp_oauth.guard.step_up import require_scopes
from mcp_oauth.host import extras
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens import minting, sliding, uses, verification
from mcp_oauth.tokens.access import Access, access_of
from mcp_oauth.tokens.verification import TokenRecord


def identify(
    request: HttpRequest | None, presented: str, resource: Resource
) -> TokenRecord | Access:
    """A token of ours, or what the site makes of another."""
    try:
        return verification.verify(presented, lambda audience: audience == resource)
    except Refusal as refusal:
        if refusal.reason is not Reason.TOKEN_UNKNOWN:
            raise
    return site_tokens.access_for(request, presented, resource)


def accept(
    token: TokenRecord | Access,
    presented: str,
    resource: Resource,
    needed: Sequence[str],
    can_hand_over: bool,
) -> tuple[Access, minting.Minted | None]:
    """Check a verified token's scopes and count its use. Returns its successor if it slid."""
    if isinstance(token, Access):
        require_scopes(token, needed)
        return token, None
    access = access_of(token, resource)
    uses.note(token)
    require_scopes(access, needed)
    if resource.upstream:
        access = extras.upstream().admit(access, resource.upstream)
    fresh = sliding.slide(token, presented, can_hand_over=can_hand_over)
    access.expires_at = token.expires
    return access, fresh
