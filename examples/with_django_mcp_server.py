"""django-mcp-server. It needs mcp<2: see requirements/django-mcp-server.txt and settings.py."""

from django.urls import include, path
from mcp_server import MCPToolset
from mcp_server.djangomcp import global_mcp_server


class Tools(MCPToolset):  # type: ignore[misc]
    def whoami(self) -> dict[str, str]:
        """Say who is signed in."""
        return {"username": self.request.user.get_username()}


# In an app's mcp.py, django-mcp-server would find the class by itself.
global_mcp_server.register_mcptoolset(Tools())

urlpatterns = [path("", include("mcp_server.urls")), path("", include("project.urls"))]
