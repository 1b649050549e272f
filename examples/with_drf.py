"""Django REST framework: a view that serves MCP, with our authentication and permission."""

from django.http import HttpResponse
from django.urls import include, path
from rest_framework.request import Request
from rest_framework.views import APIView

from mcp_oauth.contrib.drf import BearerAuthentication, HasScopes
from project.server import server


class McpView(APIView):
    authentication_classes = [BearerAuthentication]
    permission_classes = [HasScopes]
    required_scopes = ["read"]

    def post(self, request: Request) -> HttpResponse:
        return server(request._request)


urlpatterns = [path("mcp", McpView.as_view()), path("", include("project.urls"))]
