"""Public: ending connections from the site's own code."""

from collections.abc import Mapping
from typing import Any

from django.contrib.auth import get_user_model
from django.db.models import Model

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, Ending, Revocation
from mcp_oauth.models.users import key_of
from mcp_oauth.permissions.context import as_context
from mcp_oauth.tokens.revocation import revoke_matching

__all__ = ["revoke_connections"]

_ANY: Any = object()
_LONGEST_NAME = 255


def revoke_connections(
    *,
    user: Any = _ANY,
    client: Client | str = _ANY,
    resource: str = _ANY,
    context: Mapping[str, Any] = _ANY,
) -> int:
    """End the connections and API keys that match all that is given, and return their number.

    `client` may be a client id, and `resource` a pattern. `context` need only be a part of theirs.
    Sign-ins that are under way end too, and are not counted.
    """
    client = client.client_id if isinstance(client, Client) else client
    given = [each for each in (user, client, resource, context) if each is not _ANY]
    if not given or any(each in (None, "", {}) for each in given):
        raise ValueError("Give a user, client, resource or context, and none that is empty.")
    ending = Revocation(reason=Ending.SITE)
    if user is not _ANY:
        ending.user_id = _key_of(user)
    if client is not _ANY:
        ending.client_id = client
    if resource is not _ANY:
        served = get_config().resource_or_pattern(resource)
        ending.resource = served.url if served else resource
    if context is not _ANY:
        ending.context = as_context(context)
    names = (ending.client_id, ending.resource)
    if not all(len(each) <= _LONGEST_NAME and each.isprintable() for each in names):
        return 0  # Nothing can be called that.
    return revoke_matching(ending)


def _key_of(user: Any) -> Any:
    """Never None, which would stand for everybody."""
    is_user = isinstance(user, get_user_model())
    key = key_of(user) if is_user else getattr(user, "pk", user)
    if key is None or (isinstance(user, Model) and not is_user):
        raise ValueError("Give a saved user, or the key of one.")
    return key
