"""A client's policy: its own value, or else the site's.

These take the bare value, since the guard reads it from its one query and has no Client.
"""

from datetime import timedelta

from mcp_oauth.conf import get_config


def access_lifetime(own_seconds: int | None) -> timedelta:
    return timedelta(seconds=own_seconds or get_config().access_token_seconds)


def refresh_reuse(own: str | None) -> str:
    return own or get_config().refresh_reuse


def is_forgiven(own_reuse: str | None) -> bool:
    return refresh_reuse(own_reuse) in ("forgiving", "same-address")


def slides(own: bool | None) -> bool:
    return get_config().sliding_expiry if own is None else own


def challenges_in_results(own: bool | None) -> bool:
    return get_config().tool_challenges if own is None else own
