"""Forwarding a guarded request to the resource's BACKEND."""

import json
from dataclasses import replace
from typing import Any

from django.core.handlers.asgi import ASGIRequest
from django.http import (
    HttpRequest,
    HttpResponse,
    HttpResponseBase,
    HttpResponseNotAllowed,
    StreamingHttpResponse,
)

from mcp_oauth.conf import Resource
from mcp_oauth.guard.public import LISTEN, decline_to_listen
from mcp_oauth.host import extras, runtime
from mcp_oauth.http.body import read_body
from mcp_oauth.http.responses import json_refusal
from mcp_oauth.proxy import backend, headers, identity, sessions
from mcp_oauth.refusals.errors import Refusal, UpstreamError
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.access import Access
from mcp_oauth.upstream.results import Credential

_SESSION = "mcp-session-id"


@conceals
async def forward(request: HttpRequest, resource: Resource) -> HttpResponseBase:
    """Nothing in the request has a say in the URL."""
    access: Access | None = request.auth  # type: ignore[attr-defined]
    # MCP lets a server decline its standing streams, which would hold a WSGI worker for ever.
    may_stream = isinstance(request, ASGIRequest)
    methods = ["POST", "DELETE", "GET"] if may_stream else ["POST", "DELETE"]
    if request.method not in methods:
        return HttpResponseNotAllowed(methods)
    try:
        body = read_body(request)
        listen = _listen_in(body)
        if listen is not None and not may_stream:
            return decline_to_listen(listen["id"] if type(listen.get("id")) in (str, int) else None)
        passing = await _headers_for_backend(request, access, resource)
    except Refusal as refusal:
        if access:
            refusal.about(access.client_id, access.family_id, access.user.pk)
        return await runtime.in_request_thread(json_refusal, request, refusal)
    is_subscription = request.method == "GET" or listen is not None
    call = backend.Call(str(request.method), passing, body, may_stream, is_subscription)
    answer = await _exchange(call, access, resource)
    response = _response(answer)
    if session := answer.headers.get(_SESSION):
        # An id that goes on keeps its seal. A new seal would be free for anybody to claim.
        goes_on = session == passing.get(_SESSION)
        response[_SESSION] = (
            request.headers[_SESSION] if goes_on else sessions.for_client(session, access, resource)
        )
    return response


def _listen_in(body: bytes) -> dict[str, Any] | None:
    """A client that disguises the method meets the limit in time instead."""
    try:
        parsed = json.loads(body) if b"listen" in body else None
    except (ValueError, RecursionError):
        return None
    messages = parsed if isinstance(parsed, list) else [parsed]
    return next((m for m in messages if isinstance(m, dict) and m.get("method") == LISTEN), None)


async def _headers_for_backend(
    request: HttpRequest, access: Access | None, resource: Resource
) -> dict[str, str]:
    passing = headers.to_backend(request)
    if signed := passing.pop(_SESSION, ""):
        passing[_SESSION] = await sessions.for_backend(signed, access, resource)
    elif request.headers.get(_SESSION):  # The guard has counted on its being checked.
        raise Refusal(Reason.FOREIGN_SESSION)
    if resource.forward_identity or resource.params:
        passing["X-Forwarded-Resource"] = resource.url
    # A public call gets no identity token, which a backend may take as proof of a sign-in.
    if resource.forward_identity and access:
        work = (identity.headers_for, access, resource)
        passing |= await runtime.in_request_thread(*work, pooled_only=True)
    return passing


async def _exchange(
    call: backend.Call, access: Access | None, resource: Resource
) -> backend.Answer:
    credential = (
        await extras.upstream().credential(access) if resource.upstream and access else None
    )
    answer = await _send(call, resource, credential)
    if answer.status == 401 and credential:
        credential = await extras.upstream().credential(access, rejected=credential)
        answer = await _send(call, resource, credential)
    # The backend's challenge or redirect would send the client, and its token, astray.
    if answer.status == 401 or answer.status // 100 not in (2, 4, 5):
        raise UpstreamError(Reason.BACKEND_FAILED, f"HTTP {answer.status}")
    return answer


async def _send(
    call: backend.Call, resource: Resource, credential: Credential | None
) -> backend.Answer:
    if credential:
        authorization = {"authorization": f"Bearer {credential.bearer_token}"}
        call = replace(call, headers=call.headers | authorization)
    if not call.may_stream:
        return await runtime.on_lasting_loop(backend.exchange(resource, call))
    await runtime.before_waiting()
    return await backend.exchange(resource, call)


def _response(answer: backend.Answer) -> HttpResponseBase:
    response: HttpResponseBase
    if isinstance(answer.content, bytes):
        response = HttpResponse(answer.content, status=answer.status, headers=answer.headers)
    else:
        passing = answer.headers | {"X-Accel-Buffering": "no"}  # nginx would hold events back.
        response = StreamingHttpResponse(answer.content, status=answer.status, headers=passing)
    if "content-type" not in answer.headers:
        del response["Content-Type"]  # Django would call it HTML.
        response["X-Content-Type-Options"] = "nosniff"
    return response
