"""The guard round an ASGI app that Django's handler never sees."""

from contextlib import ExitStack
from io import BytesIO
from typing import Any

from django.conf import settings
from django.core.exceptions import DisallowedHost
from django.core.handlers.asgi import ASGIRequest
from django.http import HttpResponse, HttpResponseBase

from mcp_oauth.guard.core import Admission, Guard
from mcp_oauth.guard.decorator import upstream_failure
from mcp_oauth.guard.streams import Watch, check_ending
from mcp_oauth.host import runtime
from mcp_oauth.http.body import too_large
from mcp_oauth.http.responses import json_error
from mcp_oauth.refusals.errors import UpstreamError
from mcp_oauth.strings.secrecy import SecretBytes


class GuardedApp:
    """Passes an admitted request on with its Access in `scope["mcp_oauth.access"]`."""

    def __init__(self, app: Any, **options: Any) -> None:
        self.app = app
        self.guard = Guard(has_other_routes=True, **options)

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        _hide_token(scope)
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
        elif scope["type"] != "http":
            await send({"type": "websocket.close"})
        else:
            async with runtime.request_beside_django():
                await self._serve(scope, receive, send)

    async def _serve(self, scope: Any, receive: Any, send: Any) -> None:
        body = await _read(receive) if self.guard.reads_body else b""
        if body is None:
            await _send_response(json_error(too_large()), send)
            return
        try:
            request = ASGIRequest(scope, BytesIO(body))
            outcome = await runtime.in_request_thread(self.guard.check, request)
        except (DisallowedHost, UnicodeError):
            outcome = HttpResponse(status=400)
        if not isinstance(outcome, Admission):
            await _send_response(outcome, send)
            return
        unread = [{"type": "http.request", "body": body}] if self.guard.reads_body else []

        async def replay() -> Any:
            return unread.pop() if unread else await receive()

        with _Reply(self.guard, request, outcome, send) as reply:
            try:
                async with reply.watch.interruptible():
                    await self.app(
                        {**scope, "mcp_oauth.access": outcome.access}, replay, reply.send
                    )
            except UpstreamError as error:
                if reply.has_started:
                    raise
                await reply.fail(error)
            if reply.watch.is_cut and reply.is_streaming:
                check_ending(reply.watch, reply.is_events)
                await send({"type": "http.response.body"})


class _Reply(ExitStack):
    """The app's response on its way to the client."""

    def __init__(self, guard: Guard, request: ASGIRequest, admission: Admission, send: Any) -> None:
        super().__init__()
        self.guard, self.request, self.admission, self._send = guard, request, admission, send
        self.watch = Watch(admission.access.family_id if admission.access else None)
        self.has_started = self.is_streaming = self.is_events = self._is_replaced = False

    async def send(self, message: Any) -> None:
        if message["type"] == "http.response.start":
            self.has_started = True
            if ended := self.admission.ending:
                await self.fail(ended)
            elif any(b"text/event-stream" in value for _name, value in message.get("headers", ())):
                self.is_events = True
                await runtime.in_request_thread(runtime.release_connections)
                self._begin_stream()
            message = _with_headers(message, self.admission.headers)
            if editor := self.admission.editor:
                editor.is_events = self.is_events
                stale = (b"content-length", b"etag")
                message["headers"] = [
                    each for each in message["headers"] if each[0].lower() not in stale
                ]
        elif self.watch.is_cut:
            return
        elif message.get("more_body"):
            self._begin_stream()
        else:
            self.is_streaming = False
            self.close()
        if (editor := self.admission.editor) and message["type"] == "http.response.body":
            body = editor.feed(message.get("body", b""), is_last=not message.get("more_body"))
            message = {**message, "body": body}
        if not self._is_replaced:
            await self._send(message)

    async def fail(self, error: UpstreamError) -> None:
        self._is_replaced = True
        arguments = (self.guard, self.request, self.admission.access, error)
        await _send_response(
            await runtime.in_request_thread(upstream_failure, *arguments), self._send
        )

    def _begin_stream(self) -> None:
        if not (self.is_streaming or self._is_replaced):
            self.is_streaming = True
            self.enter_context(self.watch)


def _hide_token(scope: Any) -> None:
    """Every frame of an ASGI app holds the scope, and so would every error report."""
    if "headers" in scope:
        scope["headers"] = [
            (name, SecretBytes(value) if name.lower() == b"authorization" else value)
            for name, value in scope["headers"]
        ]


async def _read(receive: Any) -> bytes | None:
    body, limit = bytearray(), settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    while True:
        message = await receive()
        body += message.get("body", b"")
        if limit is not None and len(body) > limit:
            return None
        if not message.get("more_body"):
            return bytes(body)


def _with_headers(start: Any, headers: dict[str, str]) -> Any:
    ours = [(name.lower().encode(), SecretBytes(value.encode())) for name, value in headers.items()]
    replaced = {name for name, _ in ours} - {b"vary"}
    theirs = [pair for pair in start.get("headers", []) if pair[0].lower() not in replaced]
    return {**start, "headers": theirs + ours}


async def _send_response(response: HttpResponseBase, send: Any) -> None:
    start = {"type": "http.response.start", "status": response.status_code}
    await send(_with_headers(start, dict(response.items())))
    await send({"type": "http.response.body", "body": getattr(response, "content", b"")})
