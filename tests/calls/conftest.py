import json

import pytest
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import path

from mcp_oauth.guard import protect
from tests.guard.adapters import call, headers_for, route


class Server:
    """Answers each call with an empty result, unless it is given an `answer`."""

    def __init__(self, site):
        self.site, self.answer, self.ran = site, None, 0

    def view(self, request):
        self.ran += 1
        if self.answer:
            return self.answer()
        parsed = json.loads(request.body)
        messages = parsed if isinstance(parsed, list) else [parsed]
        events = (json.dumps({"id": each.get("id"), "result": {}}) for each in messages)
        if isinstance(parsed, list):
            chunks = [f"data: {each}\n\n" for each in events]
            return StreamingHttpResponse(chunks, content_type="text/event-stream")
        return HttpResponse(events, content_type="application/json")

    def ask(self, message, token=None, url="/mcp", site=None):
        message = call(message) if isinstance(message, str) else message
        token = token["access_token"] if isinstance(token, dict) else token
        body = {"content": message if isinstance(message, bytes) else json.dumps(message)}
        headers = headers_for(token) | {"Content-Type": "application/json"}
        return (site or self.site).http.post(url, headers=headers, **body)


def batch(*tools):
    return [call(tool) | {"id": index} for index, tool in enumerate(tools)]


@pytest.fixture
def server(site, settings):
    server = Server(site)
    public = protect(server.view, public_tools=["search"])
    plain = path("mcp/plain", protect(server.view))
    route(settings, path("mcp", public), path("other", public), plain)
    return server
