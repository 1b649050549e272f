"""A site that runs on stock django-oauth-toolkit, and the same after its move."""

from django.urls import include, path
from django_mcpz.server import MCPServer, public

from mcp_oauth.guard import protect
from mcp_oauth.urls import dot_aliases

server = MCPServer(name="moving", version="1", auth=public)


@server.tool(description="Say who is calling.")
def whoami(request):
    return {"username": (getattr(request, "resource_owner", None) or request.user).get_username()}


class Stock:
    """At this app's prefix, where the tests' client looks."""

    urlpatterns = [path("oauth/", include("oauth2_provider.urls"))]


class After:
    urlpatterns = [
        path("mcp", protect(server)),
        path("o/", include(dot_aliases)),
        path("", include("mcp_oauth.urls")),
    ]
