"""FastMCP beside Django, with its own auth middleware and our TokenVerifier."""

import os

from fastmcp import FastMCP
from fastmcp.server.auth import RemoteAuthProvider
from pydantic import AnyHttpUrl

from examples.beside_django import beside_django
from mcp_oauth.contrib.fastmcp import TokenVerifier, current_access

SITE = os.environ["MCP_OAUTH_ISSUER"]
verifier = TokenVerifier(f"{SITE}/mcp", required_scopes=["read"])
server = FastMCP("example", auth=RemoteAuthProvider(verifier, [AnyHttpUrl(SITE)], base_url=SITE))


@server.tool
async def whoami() -> dict[str, str]:
    """Say who is signed in."""
    return {"username": current_access().user.get_username()}


application = beside_django(server.http_app(stateless_http=True))
