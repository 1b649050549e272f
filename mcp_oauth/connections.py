"""Public: ending connections from the site's own code."""

from collections.abc import Mapping
from typing import Any

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import AuthorizationCode, Client, Ending, TokenFamily
from mcp_oauth.models.base import in_batches
from mcp_oauth.permissions.context import as_context, matches
from mcp_oauth.tokens.revocation import discard_codes, outdate_assertions, revoke_family

__all__ = ["revoke_connections"]

_ANY: Any = object()


def revoke_connections(
    *,
    user: Any = _ANY,
    client: Client | str = _ANY,
    resource: str = _ANY,
    context: Mapping[str, Any] = _ANY,
) -> int:
    """End the connections and API keys that match all that is given, and return their number.

    `client` may be a client id, and `resource` a pattern. `context` need only be a part of theirs.
    """
    given = [each for each in (user, client, resource, context) if each is not _ANY]
    if not given or any(each in (None, "", {}) for each in given):
        raise ValueError("Give a user, client, resource or context, and none that is empty.")
    families, codes = TokenFamily.objects.unrevoked(), AuthorizationCode.objects.filter(family=None)
    if user is not _ANY:
        families, codes = families.filter(user=user), codes.filter(user=user)
    if client is not _ANY:
        client_id = client if isinstance(client, str) else client.client_id
        families = families.filter(client__client_id=client_id)
        codes = codes.filter(application__client_id=client_id)
    wanted = {} if context is _ANY else as_context(context)
    named = None if resource is _ANY else get_config().resource_or_pattern(resource)

    def is_meant(url: str, stored: dict[str, Any] | None) -> bool:
        return matches(stored, wanted) and (resource in (_ANY, url) or _is_under(url, named))

    # Codes first, so that one redeemed meanwhile is found as a family.
    discard_codes([each.pk for each in codes if is_meant(each.resource[0], each.context)])
    if user is not _ANY or client is not _ANY:
        _outdate_assertions(None if user is _ANY else user, None if client is _ANY else client_id)
    meant = (each for each in in_batches(families) if is_meant(each.resource, each.context))
    return sum(revoke_family(each.pk, Ending.SITE) is not None for each in meant)


def _outdate_assertions(user: Any, client_id: str | None) -> None:
    client = Client.objects.filter(client_id=client_id).first() if client_id else None
    if client or not client_id:
        outdate_assertions(user=user, client=client)


def _is_under(url: str, named: Resource | None) -> bool:
    own = get_config().resource(url)
    return own is not None and named in (own, own.configured)
