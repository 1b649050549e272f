"""A site whose own API has components named like ours."""

from django.http import HttpResponse
from django.urls import include, path
from rest_framework import generics, serializers

from mcp_oauth.guard import protect


class ClientSerializer(serializers.Serializer):
    company = serializers.CharField()


class QuestionSerializer(serializers.Serializer):
    client = ClientSerializer()


urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("oauth/api/", include("mcp_oauth.api")),
    path("mcp", protect(lambda request: HttpResponse())),
    path("api/questions", generics.CreateAPIView.as_view(serializer_class=QuestionSerializer)),
]
