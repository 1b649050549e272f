"""What asking for an upstream token returns or raises, in this process or from another."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from mcp_oauth.refusals.errors import SessionEnded, UpstreamError
from mcp_oauth.refusals.reasons import Reason

__all__ = ["SessionEnded", "UpstreamError"]


@dataclass(frozen=True)
class Credential:
    """Public. A token, the scopes granted with it, and the other fields of the answer."""

    bearer_token: str = field(repr=False)
    scopes: tuple[str, ...] = field(default=(), compare=False)
    fields: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)


class SessionNotFound(SessionEnded):
    def __init__(self, detail: str = "") -> None:
        super().__init__(Reason.UPSTREAM_NO_SESSION, detail)


class NoRefreshToken(SessionEnded):
    def __init__(self, detail: str = "") -> None:
        super().__init__(Reason.UPSTREAM_NO_REFRESH_TOKEN, detail)


class RefreshFailed(SessionEnded):
    def __init__(self, detail: str = "") -> None:
        super().__init__(Reason.UPSTREAM_REFUSED, detail)


class ProviderUnavailable(UpstreamError):
    """Nothing was revoked, and a later call tries again."""

    def __init__(self, detail: str = "") -> None:
        super().__init__(Reason.UPSTREAM_UNAVAILABLE, detail)
