"""django-stateless-mcp: `protect` round its async view."""

from typing import Any

from django.urls import include, path
from django_stateless_mcp import django_request, mcp_view
from mcp.server.mcpserver import Context, MCPServer

from mcp_oauth.guard import protect

server = MCPServer("example")


@server.tool()
async def whoami(context: Context[Any, Any]) -> dict[str, str]:
    """Say who is signed in."""
    return {"username": django_request(context).user.get_username()}


urlpatterns = [
    path("mcp", protect(mcp_view(server), scopes=["read"])),
    path("", include("project.urls")),
]
