"""SITE_TOKENS: the API tokens that a site has already, beside ours."""

from django.contrib.auth import get_user_model
from django.http import HttpRequest

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.host import hooks
from mcp_oauth.models import Client
from mcp_oauth.models.family import SITE_TOKEN_ID
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import Secret
from mcp_oauth.tokens.access import Access
from mcp_oauth.tokens.recognition import was_ours


def access_for(request: HttpRequest | None, presented: str, resource: Resource) -> Access:
    """For a token that verification did not know. With a provider, only a sign-in will do."""
    hook, presented = get_config().site_tokens, Secret(presented)
    is_plain = presented.isascii() and presented.isprintable()
    if hook is None or resource.upstream or not is_plain or was_ours(presented):
        raise Refusal(Reason.TOKEN_UNKNOWN)
    about = {"resource": resource.url, "params": dict(resource.params)}
    answer = hooks.call(hook, request=request, token=presented, **about)
    if answer is None:
        raise Refusal(Reason.TOKEN_UNKNOWN)
    with hooks.failure_as_refusal(hook):
        user, given = answer
        if not isinstance(user, get_user_model()) or user.pk is None:
            raise TypeError("SITE_TOKENS returns a saved user and a list of scopes, or None.")
        offered = scopes.with_implied(resource.scopes)
        granted = [name for name in scopes.with_implied(scopes.names(given)) if name in offered]
    _require_permitted(user, resource, granted)
    return Access(
        user, SITE_TOKEN_ID, granted, resource.url, None, None, params=dict(resource.params)
    )


def _require_permitted(user: User, resource: Resource, granted: list[str]) -> None:
    """There was no consent and will be no refresh, so CAN_AUTHORIZE is asked at each call."""
    if not user.is_active:
        raise Refusal(Reason.TOKEN_SUSPENDED).about(SITE_TOKEN_ID, user_id=user.pk)
    client = Client(client_id=SITE_TOKEN_ID, grant_types=[], registration_source="")
    if not scopes.site_permits(user, client, resource, granted):
        raise Refusal(Reason.SITE_TOKEN_NOT_PERMITTED).about(SITE_TOKEN_ID, user_id=user.pk)
