"""Who the person at the provider is. It is asked no more than the flow needs."""

from copy import deepcopy
from typing import Any

from mcp_oauth.conf import Provider
from mcp_oauth.host import hooks
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import Secret
from mcp_oauth.upstream import oidc, transport
from mcp_oauth.upstream.vault import Tokens

Claims = dict[str, Any]


def identify(
    provider: Provider, tokens: Tokens, ids: dict[str, str], nonce: str
) -> tuple[str, Claims]:
    """The subject, and what the provider says of it. Both are empty if nothing needs them."""
    if provider.issuer:
        claims = _from_openid(provider, tokens, nonce)
    elif provider.identify:
        claims = _from_hook(provider.identify, provider, tokens)
    elif provider.preset == "slack" and "user_id" in ids:
        claims = {**ids, "sub": ":".join(filter(None, (ids.get("team_id"), ids["user_id"])))}
    elif provider.sign_in:
        claims = _from_account(provider, tokens)
    else:
        return "", {}
    subject = claims.get("sub", claims.get("id"))
    text = str(subject) if type(subject) in (str, int) else ""
    if not (0 < len(text) <= 255 and text.isprintable() and text == text.strip()):
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, "The provider named no usable `sub` or `id`.")
    return text, claims


def _from_openid(provider: Provider, tokens: Tokens, nonce: str) -> Claims:
    try:
        claims = oidc.verified_claims(provider, tokens.id_token, nonce)
    except ValueError as error:
        raise Refusal(Reason.UPSTREAM_DENIED, f"The ID token is not valid. {error}") from None
    userinfo_url = oidc.endpoints_of(provider).userinfo_url
    # ADMIT often wants an email address or groups, which many providers keep out of the token.
    # Entra's userinfo takes only tokens for Microsoft Graph, and its ID token has it all.
    if provider.identify:
        more = {"sub": claims["sub"]} | _from_hook(provider.identify, provider, tokens)
    elif provider.sign_in and userinfo_url and provider.preset != "entra":
        more = oidc.userinfo(provider, tokens.access_token)
    else:
        return claims
    if more.get("sub") != claims["sub"]:
        raise Refusal(Reason.UPSTREAM_DENIED, "The userinfo is about someone else.")
    return more | claims


def _from_hook(hook: hooks.Hook, provider: Provider, tokens: Tokens) -> Claims:
    claims = hooks.call(
        hook,
        provider=provider.name,
        access_token=Secret(tokens.access_token),
        fields=deepcopy(tokens.fields),
    )
    if not isinstance(claims, dict):
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, "IDENTIFY returned no dict.")
    return claims


def _from_account(provider: Provider, tokens: Tokens) -> Claims:
    account = provider.habits.account
    found: Any = deepcopy(tokens.fields)
    if not account.in_token_answer:
        url, token = provider.userinfo_url, tokens.access_token
        found = transport.get_json(url, token, method=account.method, body=account.body)
    beside = found if account.in_token_answer else {}  # Such as Notion's workspace
    for key in account.path:
        found = found.get(key) if isinstance(found, dict) else None
    if not isinstance(found, dict):
        return {}
    # Only the user's own object may name the user.
    if account.id_key or account.path:
        return {**beside, **found, "sub": found.get(account.id_key or "id")}
    return found
