"""The official SDK beside Django, behind our ASGI wrapper."""

from mcp.server.mcpserver import MCPServer

from examples.beside_django import beside_django
from mcp_oauth.contrib.mcp import current_access, protect_asgi
from project.notes.models import Note

server = MCPServer("example")


@server.tool()
async def whoami() -> dict[str, str]:
    """Say who is signed in."""
    return {"username": current_access().user.get_username()}


@server.tool()
async def add_note(text: str) -> dict[str, int]:
    """Save a note."""
    note = await Note.objects.acreate(author=current_access().user, text=text[:500])
    return {"id": note.pk}


mcp_app = server.streamable_http_app(stateless_http=True, json_response=True)
tools = {"whoami": [], "*": ["write"]}
application = beside_django(protect_asgi(mcp_app, scopes=["read"], tools=tools))
