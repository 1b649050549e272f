"""FastMCP, served beside Django. Import it after django.setup()."""

from typing import Any

from fastmcp.server import auth

from mcp_oauth.contrib import mcp
from mcp_oauth.contrib.mcp import current_access, protect_asgi
from mcp_oauth.strings.secrecy import conceals

__all__ = ["TokenVerifier", "current_access", "protect_asgi"]


class TokenVerifier(auth.TokenVerifier):
    """For `RemoteAuthProvider(token_verifier=...)`. FastMCP then writes the challenges itself."""

    def __init__(self, resource: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._verifier = mcp.TokenVerifier(resource)

    @conceals
    async def verify_token(self, token: str) -> Any:
        return await self._verifier.verify_token(token)
