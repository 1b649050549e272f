"""An MCP server that django-oauth-toolkit guards by itself, as it can from 3.4."""

from django.urls import include, path
from django.views.decorators.csrf import csrf_exempt
from oauth2_provider.decorators import protected_resource_metadata
from oauth2_provider.urls import metadata_urlpatterns

from tests.adoption.dot_site import server

urlpatterns = [
    path("mcp", csrf_exempt(protected_resource_metadata()(server))),
    path("o/", include("oauth2_provider.urls")),
    *metadata_urlpatterns,
]
