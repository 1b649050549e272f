"""django-mcpz, through its auth= hook."""

from django.http import HttpRequest
from django.urls import include, path
from django_mcpz.server import MCPServer

from mcp_oauth.contrib.mcpz import bearer_auth

server = MCPServer(name="example", version="1.0", auth=bearer_auth(scopes=["read"]))


@server.tool(description="Say who is signed in.")
def whoami(request: HttpRequest) -> dict[str, str]:
    return {"username": request.user.get_username()}


urlpatterns = [path("mcp", server), path("", include("project.urls"))]
