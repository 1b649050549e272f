"""The demo's MCP server. `protect` in urls.py has signed the user in before a tool runs."""

from typing import Annotated, Any

import msgspec
from django_mcpz.server import MCPServer, public

from project.notes.models import Note

server = MCPServer(name="mcp-oauth-demo", version="1.0", auth=public)


class NewNote(msgspec.Struct):
    text: Annotated[str, msgspec.Meta(min_length=1, max_length=500, pattern=r"^[^\x00]*$")]


@server.tool(description="Say who is signed in, and through which client.", read_only=True)
def whoami(request: Any) -> dict[str, Any]:
    return {
        "username": request.user.get_username(),
        "client_id": request.auth.client_id,
        "scopes": request.auth.scopes,
    }


@server.tool(
    description="Save a note for the signed-in user.",
    permission=lambda request: request.user.is_authenticated,
)
def add_note(request: Any, params: NewNote) -> dict[str, Any]:
    Note.objects.create(author=request.user, text=params.text)
    return {"notes": Note.objects.filter(author=request.user).count()}
