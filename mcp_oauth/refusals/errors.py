"""The one exception that services raise and the edges turn into responses."""

from collections.abc import Sequence
from typing import Any, Self
from uuid import UUID

from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import masked
from mcp_oauth.strings.text import header_safe, printable

# Saying which check failed would tell a thief what the credential in hand is worth.
_GENERIC_DESCRIPTIONS = {
    "invalid_grant": "The code, token or assertion is invalid, expired or revoked.",
    "invalid_client": "Client authentication failed.",
    "invalid_token": "The access token is missing, invalid, expired or revoked.",
    "temporarily_unavailable": "The server cannot answer just now. Try again shortly.",
}
_ERRORS_WITH_PUBLIC_DETAIL = {"invalid_request", "invalid_client_metadata", "invalid_redirect_uri"}


class Refusal(Exception):
    """A request that we will not serve. `detail` must hold no secret: it is logged and stored."""

    def __init__(
        self,
        reason: Reason,
        detail: str = "",
        *,
        retry_after: int | None = None,
        scopes: Sequence[str] = (),
    ) -> None:
        self.reason = reason
        self.detail = printable(masked(detail[:2000]), 500)
        self.retry_after = retry_after or (2 if reason.status >= 500 else None)
        self.scopes = scopes
        self.client_id = ""
        self.family_id: UUID | None = None
        self.user_id: Any = None
        super().__init__(f"{reason.summary} {self.detail}".strip())

    def about(
        self, client_id: str = "", family_id: UUID | None = None, user_id: Any = None
    ) -> Self:
        """Note whom this concerns, for the audit trail. What is noted first stays."""
        self.client_id = self.client_id or client_id[:255]
        self.family_id = self.family_id or family_id
        self.user_id = user_id if self.user_id is None else self.user_id
        return self

    @property
    def wire(self) -> dict[str, str]:
        error = self.reason.error
        description = str(self) if error in _ERRORS_WITH_PUBLIC_DETAIL else self.reason.summary
        return {
            "error": error,
            "error_description": header_safe(_GENERIC_DESCRIPTIONS.get(error, description)),
        }


class UpstreamError(Refusal):
    """Public: the user's token at the provider cannot be had."""


class SessionEnded(UpstreamError):
    """Public: only authorizing again can help, so the family has been revoked."""
