"""FastMCP beside Django, behind our ASGI wrapper."""

from fastmcp import FastMCP

from examples.beside_django import beside_django
from mcp_oauth.contrib.fastmcp import current_access, protect_asgi

server = FastMCP("example")


@server.tool
async def whoami() -> dict[str, str]:
    """Say who is signed in."""
    return {"username": current_access().user.get_username()}


application = beside_django(protect_asgi(server.http_app(stateless_http=True), scopes=["read"]))
