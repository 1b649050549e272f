"""Public: the routes for a site's own consent page. Include this module in a URLconf."""

from importlib import import_module
from importlib.util import find_spec

from django.urls import path

from mcp_oauth.api.connections import ConnectionsView, ConnectionView
from mcp_oauth.api.consent import ConsentView

if find_spec("drf_spectacular"):
    import_module("mcp_oauth.api.schema")

app_name = "mcp_oauth_api"
urlpatterns = [
    path("consent/<str:handle>", ConsentView.as_view(), name="consent"),
    path("connections", ConnectionsView.as_view(), name="connections"),
    path("connections/<uuid:id>", ConnectionView.as_view(), name="connection"),
]
