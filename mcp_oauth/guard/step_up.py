"""Refusing a token that lacks a scope, in a way that lets its client ask for more."""

from collections.abc import Sequence
from contextlib import suppress

from django import db
from django.core.exceptions import ImproperlyConfigured

from mcp_oauth.conf import Resource
from mcp_oauth.guard import audience
from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.permissions.lacking import note_lacking
from mcp_oauth.permissions.scopes import with_implied
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.access import Access


def require_scopes(access: Access, needed: Sequence[str]) -> None:
    if access.allow_scopes(needed):
        return
    resource = audience.named(access.resource)
    needed = list(dict.fromkeys(needed))
    lacking = [to_ask_for(resource, each) for each in needed if each not in access.scopes]
    if access.user.pk is not None:
        with suppress(db.Error):  # The challenge is owed all the same.
            outside_transaction(note_lacking, access.user, access.client_id, resource, lacking)
    # Some clients replace their scopes with the challenge's, so it names the held ones too.
    wanted = list(dict.fromkeys([*access.scopes, *lacking]))
    refusal = Refusal(Reason.INSUFFICIENT_SCOPE, f"Needs: {' '.join(needed)}", scopes=wanted)
    raise refusal.about(access.client_id, access.family_id, access.user.pk)


def to_ask_for(resource: Resource, needed: str) -> str:
    """A challenge for a scope that consent would drop sends the client round in circles."""
    for name in sorted(resource.scopes, key=lambda name: name != needed):
        if needed in with_implied([name]):
            return name
    raise ImproperlyConfigured(f"{resource.url} has no scope {needed!r} to ask for.")
