"""The same idle tool behind each guard, and each token endpoint."""

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.urls import include, path
from django_mcpz.oauth.auth import oauth_auth
from oauth2_provider.oauth2_backends import get_oauthlib_core

from mcp_oauth.guard import protect

# Made once, which is the quickest way to use it. DOT's own decorator makes one for each request.
_dot = get_oauthlib_core()
_RESULT = b'{"jsonrpc": "2.0", "id": 1, "result": {"content": []}}'


def unguarded(request: HttpRequest) -> HttpResponse:
    return HttpResponse(_RESULT, content_type="application/json")


def behind_dot(request: HttpRequest) -> HttpResponse:
    is_valid = _dot.verify_request(request, scopes=["read"])[0]
    return unguarded(request) if is_valid else HttpResponse(status=401)


def behind_mcpz(request: HttpRequest) -> HttpResponse:
    return oauth_auth(request) or unguarded(request)


urlpatterns = [
    path("mcp", protect(unguarded, scopes=["mcp"])),
    path("dot/mcp", behind_dot),
    path("mcpz/mcp", behind_mcpz),
    path("unguarded", unguarded),
    path("dot/", include("oauth2_provider.urls")),
    path("mcpz/", include("django_mcpz.oauth.urls")),
    path("admin/", admin.site.urls),
    path("", include("mcp_oauth.urls")),
]
