import asyncio
import time

from django.db import transaction
from django.http import StreamingHttpResponse
from django.urls import include, path
from django_tenants.utils import schema_context
from rest_framework.response import Response
from rest_framework.views import APIView

from mcp_oauth.contrib.drf import BearerAuthentication
from mcp_oauth.guard import protect
from mcp_oauth.upstream import get_valid_token
from project.notes.models import Note
from tests.site.urls import async_upstream, echo, upstream

EVENTS = {"Content-Type": "text/event-stream"}


def ticks(pause=time.sleep):
    """Each says when it was sent. Only a stream that nothing cuts reaches `inf`."""
    for _tick in range(400):
        yield f"data: {time.time()}\n\n"
        pause(0.05)
    yield "data: inf\n\n"


def sync_ticks(request):
    return StreamingHttpResponse(ticks(), headers=EVENTS)


@transaction.non_atomic_requests
async def async_ticks(request):
    async def chunks():
        for tick in ticks(pause=lambda seconds: None):
            yield tick
            await asyncio.sleep(0.05)

    return StreamingHttpResponse(chunks(), headers=EVENTS)


class RolledBack(APIView):
    """With no GuardMiddleware, DRF authenticates inside the request's transaction."""

    authentication_classes = [BearerAuthentication]

    def post(self, request):
        Note.objects.create(author=request.user, text="rolled back")
        token = get_valid_token(request.auth).bearer_token if request.auth.tsid else None
        if transaction.get_connection().in_atomic_block:
            transaction.set_rollback(True)
        return Response({"user": request.user.username, "token": token})


def from_the_public_schema(request):
    with schema_context("public"):
        return upstream(request)


urlpatterns = [
    path("mcp/ticks", protect(sync_ticks)),
    path("mcp/async-ticks", protect(async_ticks)),
    path("mcp/drf", RolledBack.as_view()),
    path("linked/drf", RolledBack.as_view()),
    path("linked/sync", protect(upstream)),
    path("linked/async", protect(async_upstream)),
    path("linked/public", protect(from_the_public_schema)),
    path("mcp/echo", protect(echo)),
    path("", include("project.urls")),
]
