"""The official SDK beside Django, with its own auth middleware and our TokenVerifier."""

import os

from mcp.server.auth.settings import AuthSettings
from mcp.server.mcpserver import MCPServer

from examples.beside_django import beside_django
from mcp_oauth.contrib.mcp import TokenVerifier, current_access

SITE = os.environ["MCP_OAUTH_ISSUER"]
auth = {
    "issuer_url": SITE,
    "resource_server_url": f"{SITE}/mcp",
    "required_scopes": ["read"],
    "scopes_supported": ["read"],  # This is what puts scope= in the SDK's 401.
    "validate_token_resource": True,
}
server = MCPServer(
    "example", token_verifier=TokenVerifier(f"{SITE}/mcp"), auth=AuthSettings.model_validate(auth)
)


@server.tool()
async def whoami() -> dict[str, str]:
    """Say who is signed in."""
    return {"username": current_access().user.get_username()}


application = beside_django(server.streamable_http_app(stateless_http=True))
