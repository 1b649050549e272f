"""Which scopes a request gets, and whether the site lets this user grant them."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Any

from django.utils.translation import gettext_lazy as _

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.host import hooks
from mcp_oauth.models import Client, TokenFamily
from mcp_oauth.models.permit import FirstRequest, Permit
from mcp_oauth.models.users import User
from mcp_oauth.permissions.context import Context
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

# OpenID Connect's. They belong to no resource, and come only beside a resource's own.
IDENTITY = {
    "openid": _("Know which account is yours"),
    "email": _("See your e-mail address, and whether it is verified"),
    "profile": _("See your name and profile"),
}


def identity_among(scopes: Sequence[str]) -> list[str]:
    is_openid = get_config().openid_claims and "openid" in scopes
    return [name for name in scopes if name in IDENTITY] if is_openid else []


def with_identity(own: Sequence[str], asked: Sequence[str]) -> list[str]:
    return list(dict.fromkeys([*own, *identity_among(asked)]))


def any_for(resource: Resource, scopes: Iterable[str]) -> bool:
    return any(name in resource.scopes for name in scopes)


def in_words(name: str) -> object:
    config = get_config()
    own, shared = config.scopes.get(name), config.openid_claims and IDENTITY.get(name)
    return f"{own}; {shared}" if own and shared else own or shared or name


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


def at_refresh(requested: Sequence[str], grantable: list[str], family: TokenFamily) -> list[str]:
    """A refresh may narrow its scopes, but most clients just repeat what they first asked for."""
    resource, permit = get_config().resource(family.resource), family.permit
    own = [name for name in grantable if not resource or name in resource.scopes]
    _refuse_widening(requested, permit, resource)
    if not _repeats(requested, permit.first_request):
        held = with_implied(own)
        own = [name for name in requested if name in held] or own
    # A request that leaves `openid` out says nothing about identity.
    shared = [name for name in grantable if name in requested or "openid" not in requested]
    return with_identity(own, shared)


def _repeats(requested: Sequence[str], first: FirstRequest | None) -> bool:
    return first is not None and set(requested) & set(first.offered) == set(first.asked)


def _refuse_widening(requested: Sequence[str], permit: Permit, resource: Resource | None) -> None:
    """Only a scope that the client could have asked for at consent, and never had, is an error.

    What the user unticked, or the site has since added, withdrawn or made a default, is dropped.
    """
    if (first := permit.first_request) is None or resource is None:
        return
    harmless = {*with_implied([*permit.scopes, *first.asked]), *resource.default_scopes}
    could_ask = set(first.offered) & set(resource.scopes)
    if more := [name for name in requested if name in could_ask - harmless]:
        raise Refusal(Reason.SCOPE_NOT_GRANTED, f"Asked for: {' '.join(more)}")


def permitted_part(
    user: User,
    client: Client,
    resource: Resource,
    asked: list[str],
    context: Context | None = None,
    otherwise: Reason = Reason.NOT_PERMITTED,
) -> list[str]:
    """What the site lets this user grant of it. Some clients ask for every scope there is."""
    if site_permits(user, client, resource, asked, context):
        return asked
    kept: list[str] = []
    for name in asked if len(asked) > 1 else ():
        if site_permits(user, client, resource, [*kept, name], context):
            kept.append(name)
    if not any_for(resource, kept):
        raise Refusal(otherwise).about(user_id=user.pk)
    return kept


def site_permits(
    user: User | None,
    client: Client,
    resource: Resource,
    scopes: Sequence[str],
    context: Context | None = None,
) -> bool:
    hook = get_config().can_authorize
    return hook is None or hooks.says_yes(
        hook, **hook_arguments(user, client, resource, scopes, context)
    )


def site_checks_context() -> bool:
    return hooks.asks_for(get_config().can_authorize, "context")


def site_may_read_context() -> bool:
    hook = get_config().can_authorize
    return hook is not None and bool(hooks.accepted(hook, ["context"]))


def hook_arguments(
    user: User | None,
    client: Client,
    resource: Resource,
    scopes: Sequence[str],
    context: Context | None,
) -> dict[str, Any]:
    return {
        "user": user,
        "client": client,
        "resource": resource.url,
        "scopes": with_implied(scopes),
        "context": deepcopy(context or {}),
        "params": dict(resource.params),
    }
