"""Refusing a token that lacks a scope, in a way that lets its client ask for more."""

from collections.abc import Sequence

from django.core.exceptions import ImproperlyConfigured

from mcp_oauth.conf import Resource
from mcp_oauth.errors import Refusal
from mcp_oauth.guard import audience
from mcp_oauth.guard.access import Access
from mcp_oauth.reasons import Reason
from mcp_oauth.scopes import with_implied


def require_scopes(access: Access, needed: Sequence[str]) -> None:
    if access.allow_scopes(needed):
        return
    resource = audience.named(access.resource)
    # Some clients replace their scopes with the challenge's, so it names the held ones too.
    wanted = list(
        dict.fromkeys([*access.scopes, *(_to_ask_for(resource, each) for each in needed)])
    )
    refusal = Refusal(Reason.INSUFFICIENT_SCOPE, f"Needs: {' '.join(needed)}", scopes=wanted)
    raise refusal.about(access.client_id, access.family_id, access.user.pk)


def _to_ask_for(resource: Resource, needed: str) -> str:
    """A challenge for a scope that consent would drop sends the client round in circles."""
    for name in sorted(resource.scopes, key=lambda name: name != needed):
        if needed in with_implied([name]):
            return name
    raise ImproperlyConfigured(f"{resource.url} has no scope {needed!r} to ask for.")
