from django.conf import settings
from django.contrib.auth.views import LoginView
from django.http import JsonResponse
from django.urls import include, path

from mcp_oauth.guard import protect
from tests.hosts.people.models import Person


@protect
def echo(request):
    return JsonResponse({"user": request.user.pk, "email": request.user.email})


@protect
async def async_echo(request):
    return JsonResponse({"user": request.user.pk})


urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("o/", include("oauth2_provider.urls")),
    path("login/", LoginView.as_view(), name="login"),
    path("mcp/echo", echo),
    path("mcp/async", async_echo),
]

if settings.HAS_ADMIN:
    from django.contrib.admin import AdminSite

    from mcp_oauth.admin import register

    office = AdminSite(name="office")
    office.register(Person)
    register(office)
    urlpatterns.append(path("office/", office.urls))
