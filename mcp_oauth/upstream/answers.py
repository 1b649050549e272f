"""Reading a token endpoint's answer, whatever its shape."""

import re
from typing import Any

import httpx2

from mcp_oauth.conf import Provider
from mcp_oauth.conf.reader import CENTURY
from mcp_oauth.upstream import extra_fields, transport
from mcp_oauth.upstream.results import ProviderUnavailable, RefreshFailed
from mcp_oauth.upstream.vault import Tokens

# Only these say that the grant itself is over. In doubt, a session is kept.
_FINAL_ERRORS = frozenset(
    {
        "invalid_grant",
        "bad_refresh_token",  # GitHub
        *("invalid_refresh_token", "token_revoked", "token_expired", "account_inactive"),  # Slack
        *("interaction_required", "consent_required", "login_required"),  # Entra
    }
)
_CLIENT_ERRORS = ("invalid_client", "incorrect_client_credentials", "bad_client_secret")
_TOKEN = re.compile(r"[\x20-\x7e]+")
_TOKEN_NAMES = ("access_token", "refresh_token", "id_token")
_MAX_SCOPE_CHARACTERS = 8192

Answer = tuple[Tokens, dict[str, str]]


def read(provider: Provider, response: httpx2.Response, auth_method: str) -> Answer:
    """The tokens, and any ids of the user that came with them.

    The body decides, not the status: GitHub and Slack refuse with 200, Auth0 with 403.
    """
    whole, status = transport.fields_of(response), response.status_code
    error = str(whole.get("error") or "")
    summary = f"HTTP {status} {plain_code(error)}"
    if (
        _is_final(provider, error, whole.get("error_description"))
        and status != 429
        and status < 500
    ):
        raise RefreshFailed(summary)
    if error in _CLIENT_ERRORS or (status == 401 and not error):
        remedy = f"Check CLIENT_ID, CLIENT_SECRET and AUTH_METHOD, which is {auth_method}."
        raise ProviderUnavailable(f"{summary.strip()}. {remedy}")
    user = whole.get("authed_user")  # Slack
    source = user if isinstance(user, dict) and user.get("access_token") else whole
    if source.get("token_type") == "bot":
        raise ProviderUnavailable("It gave the bot's token and none for the user. Check SCOPES.")
    if (kind := str(source.get("token_type")).lower()) in ("dpop", "mac"):
        raise ProviderUnavailable(f"It gave a {kind} token. Have it issue bearer tokens.")
    access_token, refresh_token, id_token = (_token(source.get(name)) for name in _TOKEN_NAMES)
    if error or not response.is_success or not (access_token or refresh_token):
        raise ProviderUnavailable(summary)
    secrets = {_token(part.get(name)) for part in (whole, source) for name in _TOKEN_NAMES} - {""}
    tokens = Tokens(
        access_token,
        refresh_token,
        id_token,
        lifetime=_seconds(source.get("expires_in")) or provider.assumed_token_seconds,
        scopes=_scopes(source.get("scope")),
        fields=extra_fields.of(whole, secrets),
    )
    return tokens, _slack_ids(whole)


def plain_code(error: str | None) -> str:
    """The provider's free text may quote a token, so only a plain code is repeated."""
    return error if error and re.fullmatch(r"[a-z_]{1,39}", error) else ""


def _is_final(provider: Provider, error: str, description: object) -> bool:
    is_listed = error in _FINAL_ERRORS or error in provider.final_errors
    return is_listed or (error, description) == provider.habits.final_answer


def _token(value: object) -> str:
    return value if isinstance(value, str) and _TOKEN.fullmatch(value) else ""


def _scopes(value: object) -> tuple[str, ...] | None:
    """GitHub and Slack put commas between them, and some providers send a list."""
    if value is None:
        return None
    parts = value if isinstance(value, list) else [value]
    text = " ".join(each for each in parts if isinstance(each, str))
    names = re.findall(r"[^\s,]+", text) if len(text) <= _MAX_SCOPE_CHARACTERS else []
    return tuple(dict.fromkeys(names))


def _slack_ids(whole: dict[str, Any]) -> dict[str, str]:
    """Slack names the user and the workspace in its token response."""
    parts = {"user_id": whole.get("authed_user"), "team_id": whole.get("team")}
    ids = {name: str(part.get("id", "")) for name, part in parts.items() if isinstance(part, dict)}
    return {name: value for name, value in ids.items() if _token(value)}


def _seconds(value: Any) -> float | None:
    try:
        seconds = float(value)
    except (TypeError, ValueError, OverflowError):
        return None
    return seconds if 0 < seconds < CENTURY else None
