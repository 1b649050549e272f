from django.urls import include, path, re_path

from mcp_oauth.guard import protect

from .server import server

urlpatterns = [
    path("", include("mcp_oauth.urls")),
    re_path(r"^mcp/?$", protect(server)),
]
