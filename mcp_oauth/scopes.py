"""Which scopes a request gets, and whether the site lets this user grant them."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.errors import Refusal
from mcp_oauth.models import Client
from mcp_oauth.reasons import Reason

logger = logging.getLogger("mcp_oauth")


def names(scopes: Sequence[str]) -> tuple[str, ...]:
    """A host may well write "read" for ["read"]."""
    return tuple(scopes.split() if isinstance(scopes, str) else scopes)


def with_implied(scopes: Iterable[str]) -> list[str]:
    implied = get_config().implied_scopes
    found = list(dict.fromkeys(scopes))
    for name in found:  # The list grows as it is walked, which follows chains and survives cycles.
        found.extend(each for each in implied.get(name, ()) if each not in found)
    return found


def allowed(resource: Resource, client: Client) -> list[str]:
    ceiling = with_implied(client.allowed_scopes) or resource.scopes
    return [name for name in resource.scopes if name in ceiling]


def choose(requested: Sequence[str], resource: Resource, client: Client) -> list[str]:
    """Unknown scopes are dropped, and none left means the defaults."""
    known, limit = (
        [name for name in requested if name in resource.scopes],
        allowed(resource, client),
    )
    chosen = [name for name in known or resource.default_scopes if name in limit]
    if not chosen:
        raise Refusal(Reason.SCOPE_NOT_GRANTED, f"This client may ask for: {' '.join(limit)}")
    return chosen


def narrow(requested: Sequence[str], granted: list[str], limit: list[str]) -> list[str]:
    """What consent would drop is dropped here too: clients repeat what they first asked for."""
    known = [name for name in requested if name in limit]
    if not set(known) <= set(with_implied(granted)):
        raise Refusal(Reason.SCOPE_NOT_GRANTED, f"Asked for: {' '.join(known)}")
    return known or granted


def site_permits(user: Any, client: Client, resource: Resource, scopes: Sequence[str]) -> bool:
    hook = get_config().can_authorize
    return hook is None or ask(
        hook, user=user, client=client, resource=resource.url, scopes=with_implied(scopes)
    )


def ask(hook: Callable[..., object], **arguments: object) -> bool:
    """Only True is a yes. A broken hook grants nothing, and ends nobody's session either."""
    try:
        return hook(**arguments) is True
    except Exception as error:
        logger.exception("The hook %r failed.", hook)
        raise Refusal(Reason.HOOK_FAILED, type(error).__name__) from error
