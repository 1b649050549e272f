import sys

from django.contrib import admin
from django.contrib.auth.views import LoginView
from django.http import JsonResponse
from django.urls import include, path

from mcp_oauth.guard import protect
from mcp_oauth.upstream import get_valid_token


def echo(request):
    return JsonResponse({"user": request.user.get_username()})


def access(request, **params):
    names = ("scopes", "resource", "context", "params")
    seen = {name: getattr(request.auth, name, None) for name in names}
    return JsonResponse(
        seen | {"scopes": sorted(seen["scopes"])}, json_dumps_params={"default": dict}
    )


def upstream(request):
    return JsonResponse({"token": get_valid_token(request.auth).bearer_token})


def sources(request):
    ours = [module for name, module in sys.modules.items() if name.split(".")[0] == "mcp_oauth"]
    return JsonResponse({"files": [module.__file__ for module in ours]})


urlpatterns = [
    path("mcp/echo", protect(echo)),
    path("mcp/access", protect(access)),
    path("teams/<team>/mcp", protect(access)),
    path("members/echo", protect(echo)),
    path("linked/token", protect(upstream)),
    path("sources", sources),
    path("accounts/login/", LoginView.as_view(template_name="admin/login.html")),
    path("admin/", admin.site.urls),
    path("", include("mcp_oauth.urls")),
]
