"""The recipes in docs/your-api.md, run as they are written. This module is also the URLconf."""

import asyncio
import os
import re
import sys

import pytest
from django.db import connection, transaction
from django.http import JsonResponse
from django.urls import include, path
from rest_framework import serializers
from rest_framework.authentication import SessionAuthentication
from rest_framework.generics import ListCreateAPIView, UpdateAPIView
from rest_framework.permissions import IsAuthenticated

from mcp_oauth.connections import revoke_connections
from mcp_oauth.guard import protect
from mcp_oauth.testing import token_for
from project.notes.models import Note
from tests.support.http import ok
from tests.support.sdk import SdkClient
from tests.support.servers import ROOT, Process, clean_environment, free_port, live_site

IN_A_TOOL, IN_THE_SERVER, IN_THE_API = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/your-api.md").read_text(), re.S
)


class NoteSerializer(serializers.ModelSerializer):
    class Meta:
        model, fields = Note, ["text"]


class OwnNotes(UpdateAPIView, ListCreateAPIView):
    authentication_classes = [SessionAuthentication]
    permission_classes = [IsAuthenticated]
    serializer_class = NoteSerializer

    def get_queryset(self):
        return Note.objects.filter(author=self.request.user)

    def perform_create(self, serializer):
        serializer.save(author=self.request.user)


recipes = {"ListCreateAPIView": OwnNotes, "IsAuthenticated": IsAuthenticated}
exec(IN_A_TOOL, recipes)
exec(IN_THE_API.replace("https://tools.example.com/mcp", os.getenv("TOOLS_URL", "")), recipes)


@protect
def tool(request):
    method, url = request.GET["method"], request.GET["path"]
    data = {"text": request.GET["text"]} if "text" in request.GET else None
    return JsonResponse(recipes["call_api"](request, method, url, data), safe=False)


urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("mcp", tool),
    path("own", OwnNotes.as_view()),
    path("own/<int:pk>", OwnNotes.as_view()),
    path("api/notes", recipes["Notes"].as_view()),
]


@pytest.mark.urls(__name__)
def test_a_tool_reads_and_writes_through_the_sites_views(site, user, superuser):
    def call(method, url, **text):
        return ok(
            site.call(token_for(user), "/mcp", params={"method": method, "path": url, **text})
        )

    theirs = Note.objects.create(author=superuser, text="theirs")
    assert call("POST", "/own", text="first") == [201, {"text": "first"}]
    assert call("PATCH", f"/own/{user.note_set.get().pk}", text="second")[0] == 200
    assert call("PATCH", f"/own/{theirs.pk}", text="mine")[0] == 404
    assert call("POST", "/own", text="")[0] == 400
    assert call("GET", "/own") == [200, [{"text": "second"}]]


@pytest.mark.django_db(transaction=True)
def test_a_server_in_another_process_passes_the_token_on(user, monkeypatch, configure):
    port, site_port = free_port(), free_port()
    url = f"http://127.0.0.1:{port}/remote"
    monkeypatch.setenv("TOOLS_URL", url)
    example = (ROOT / "examples/other_process.py").read_text()
    source = example.replace('["read"]', '["write"]').replace(
        "\napp = ", f"{IN_THE_SERVER}\napp = "
    )
    server = [sys.executable, "-c", source, f"http://127.0.0.1:{site_port}", port]
    resources = {"RESOURCES": [f"http://127.0.0.1:{site_port}/mcp", url]}
    with (
        live_site(resources, {"ROOT_URLCONF": __name__}, port=site_port) as site,
        Process(server, port, clean_environment()),
    ):
        client = SdkClient(url, site.browser(user))
        assert asyncio.run(client.call("add_note", text="hello")) == {"text": "hello"}
        assert user.note_set.get().text == "hello"
        assert site.call(site.app().connect(user, scope="write"), "/api/notes").status_code == 401
        revoke_connections(user=user)
        with pytest.raises(AssertionError, match="is_error=True"):
            asyncio.run(client.call("add_note", text="too late"))


@pytest.mark.urls(__name__)
def test_an_error_undoes_no_earlier_call(site, user, rf, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
    request = rf.post("/mcp", HTTP_HOST="site.test")
    request.user, request.auth = user, None
    with transaction.atomic():
        answers = [recipes["call_api"](request, "POST", "/own", {"text": t}) for t in ("kept", "")]
    assert [status for status, _data in answers] == [201, 400]
    assert user.note_set.get().text == "kept"
