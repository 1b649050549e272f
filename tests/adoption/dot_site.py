"""A site that runs on stock django-oauth-toolkit, before and after its move."""

from django.urls import include, path
from django.views.decorators.csrf import csrf_exempt
from django_mcpz.server import MCPServer, public
from oauth2_provider.decorators import protected_resource_metadata
from oauth2_provider.urls import metadata_urlpatterns

from mcp_oauth.guard import protect
from mcp_oauth.urls import dot_aliases

server = MCPServer(name="moving", version="1", auth=public)


@server.tool(description="Say who is calling.")
def whoami(request):
    return {"username": (getattr(request, "resource_owner", None) or request.user).get_username()}


class Before:
    urlpatterns = [
        path("mcp", csrf_exempt(protected_resource_metadata()(server))),
        path("o/", include("oauth2_provider.urls")),
        *metadata_urlpatterns,
    ]


class Stock:
    """At this app's prefix, where the tests' client looks."""

    urlpatterns = [path("oauth/", include("oauth2_provider.urls"))]


class After:
    urlpatterns = [
        path("mcp", protect(server)),
        path("o/", include(dot_aliases)),
        path("", include("mcp_oauth.urls")),
    ]
