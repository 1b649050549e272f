"""What follows once a token has been verified, at the guard and at introspection alike."""

from collections.abc import Sequence

from mcp_oauth.conf import Resource
from mcp_oauth.guard.step_up import require_scopes
from mcp_oauth.host import extras
from mcp_oauth.tokens import lost_answers, minting, sliding, verification
from mcp_oauth.tokens.access import Access, access_of
from mcp_oauth.tokens.verification import TokenRecord


def accept(
    token: TokenRecord,
    presented: str,
    resource: Resource,
    needed: Sequence[str],
    can_hand_over: bool,
) -> tuple[Access, minting.Minted | None]:
    """Check a verified token's scopes and count its use. Returns its successor if it slid."""
    access = access_of(token, resource)
    lost_answers.note_if_first_use(token)
    require_scopes(access, needed)
    if resource.upstream:
        access = extras.upstream().admit(access, resource.upstream)
    verification.note_use(token)
    fresh = sliding.slide(token, presented, can_hand_over=can_hand_over)
    access.expires_at = token.expires
    return access, fresh
