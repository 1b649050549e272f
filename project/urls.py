from django.conf import settings
from django.contrib import admin
from django.contrib.auth.views import LoginView
from django.http import HttpRequest, HttpResponse
from django.shortcuts import render
from django.urls import include, path, re_path

from mcp_oauth.conf import get_config
from mcp_oauth.guard import protect
from mcp_oauth.views import allow_popup
from project.server import server


def home(request: HttpRequest) -> HttpResponse:
    return render(request, "home.html", {"mcp_url": get_config().resources[0].url})


# The environment may have replaced the scopes.
has_write = "write" in settings.MCP_OAUTH.get("SCOPES", ())
tools = {"whoami": [], "*": ["write"]} if has_write else None

urlpatterns = [
    path("", include("mcp_oauth.urls")),
    re_path(r"^mcp/?$", protect(server, tools=tools)),
    path("accounts/login/", allow_popup(LoginView.as_view()), name="login"),
    path("admin/", admin.site.urls),
    path("", home),
]
