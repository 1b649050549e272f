"""Public: the built-in CAN_CONSENT, for a site's own to call."""

from mcp_oauth.host.sessions import can_consent

__all__ = ["can_consent"]
