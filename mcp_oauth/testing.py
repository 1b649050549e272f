"""Public: tokens for a host project's own tests."""

from collections.abc import Mapping, Sequence
from typing import Any

from mcp_oauth.guard import audience
from mcp_oauth.host import extras
from mcp_oauth.models import Client, TokenFamily
from mcp_oauth.models.users import User
from mcp_oauth.permissions.context import as_context
from mcp_oauth.permissions.scopes import names
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.beginning import begin_now

__all__ = ["token_for"]


def token_for(
    user: User,
    *,
    scopes: Sequence[str] | None = None,
    resource: str | None = None,
    upstream_token: str = "upstream-test-token",
    context: Mapping[str, Any] | None = None,
) -> str:
    """A real access token, by default for the first resource and its default scopes.

    If the resource has an upstream provider, `get_valid_token` will return `upstream_token`.
    """
    target = audience.named(resource)
    client, _ = Client.objects.get_or_create(
        client_id="mcp-oauth-testing",
        defaults={"name": "Tests", "auth_method": Client.AuthMethod.NONE, "grant_types": []},
    )
    granted = list(target.default_scopes if scopes is None else names(scopes))
    family = TokenFamily(user=user, client=client, resource=target.url, scope=" ".join(granted))
    family.context = None if context is None else as_context(context)
    session = None
    if target.upstream:
        session = extras.upstream().session_for_tests(user, client, target.upstream, upstream_token)
        family.tsid = session.pk
    token = minting.access_token(family, granted, family.created)
    begin_now(token.row)
    if session:
        session.family = family
        session.save()
    return str(token.value)
