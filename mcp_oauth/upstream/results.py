"""What asking for an upstream token returns or raises, in this process or from another."""

from dataclasses import dataclass, field

from mcp_oauth.errors import SessionEnded, UpstreamError
from mcp_oauth.reasons import Reason

__all__ = ["SessionEnded", "UpstreamError"]


@dataclass(frozen=True)
class Credential:
    bearer_token: str = field(repr=False)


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
