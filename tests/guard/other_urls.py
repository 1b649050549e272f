"""A URLconf that a host's middleware picks, in which the guarded routes are others."""

from django.http import HttpResponse
from django.urls import include, path

from mcp_oauth.guard import protect
from tests.site.urls import echo

ran_as = []


def unguarded(request):
    ran_as.append(request.user)
    return HttpResponse(f"open to [{request.user.get_username()}]")


urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("mcp/echo", unguarded),
    path("mcp/only-here", protect(echo)),
]
