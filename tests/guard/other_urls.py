"""A URLconf that a host's middleware picks, in which the guarded routes are others."""

from django.http import HttpResponse
from django.urls import include, path

from mcp_oauth.guard import protect
from tests.site.urls import echo

urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("mcp/echo", lambda request: HttpResponse(f"open to [{request.user.get_username()}]")),
    path("mcp/only-here", protect(echo)),
]
