"""The guard round an ASGI app that Django's handler never sees."""

from enum import Enum, auto
from io import BytesIO
from typing import Any

from django.conf import settings
from django.core.exceptions import DisallowedHost
from django.core.handlers.asgi import ASGIRequest
from django.http import HttpResponse, HttpResponseBase

from mcp_oauth.guard.answer import Answer
from mcp_oauth.guard.core import Admission, Guard
from mcp_oauth.host import afterwards, runtime
from mcp_oauth.http.body import too_large
from mcp_oauth.http.responses import json_error
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings.secrecy import SecretBytes

ADMISSION = "mcp_oauth.admission"


class GuardedApp:
    """Passes an admitted request on with its Admission in `scope[ADMISSION]`."""

    def __init__(self, app: Any, **options: Any) -> None:
        self.app = app
        self.guard = Guard(is_beside_django=True, **options)

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        _hide_token(scope)
        if scope["type"] == "lifespan":
            await self.app(scope, receive, send)
        elif scope["type"] != "http":
            await send({"type": "websocket.close"})
        else:
            async with runtime.request_beside_django():
                try:
                    await self._serve(scope, receive, send)
                finally:
                    await runtime.in_request_thread(afterwards.end)

    async def _serve(self, scope: Any, receive: Any, send: Any) -> None:
        unread = [await _read(receive)] if self.guard.reads_body else []
        if self.guard.judges_body and _is_too_long(unread[0]):
            await _send_response(json_error(too_large()), send)
            return
        try:
            request = ASGIRequest(scope, BytesIO(unread[0]["body"] if unread else b""))
            outcome = await runtime.in_request_thread(self._admit, request)
        except (DisallowedHost, UnicodeError):
            outcome = HttpResponse(status=400)
        if not isinstance(outcome, Admission):
            await _send_response(outcome, send)
            return

        async def replay() -> Any:
            return unread.pop() if unread else await receive()

        reply = _Reply(Answer(outcome), send)
        try:
            async with reply.answer.watch.interruptible():
                await self.app({**scope, ADMISSION: outcome}, replay, reply.send)
        except Refusal as refusal:
            if reply.stage is not _Stage.AWAITED:
                raise
            await reply.replace(refusal)
        finally:
            reply.answer.watch.stop()
        await reply.end_if_cut()

    def _admit(self, request: ASGIRequest) -> Admission | HttpResponse:
        afterwards.begin()
        return self.guard.admit(request)


class _Stage(Enum):
    AWAITED = auto()
    BEGUN = auto()  # The client has the headers.
    SENT = auto()  # And the whole body.
    REPLACED = auto()  # The client has our response, and gets nothing of the app's.


class _Reply:
    """An `Answer`, in terms of ASGI's messages."""

    def __init__(self, answer: Answer, send: Any) -> None:
        self.answer, self._send = answer, send
        self.stage = _Stage.AWAITED

    async def send(self, message: Any) -> None:
        if self.stage is _Stage.REPLACED or self.answer.watch.is_cut:
            return
        if message["type"] == "http.response.start":
            await self._begin(message)
        elif message["type"] == "http.response.body":
            await self._pass_body(message)
        else:
            await self._send(message)

    async def replace(self, refusal: Refusal) -> None:
        self.stage = _Stage.REPLACED
        response = await runtime.in_request_thread(self.answer.admission.refuse, refusal)
        await _send_response(response, self._send)

    async def end_if_cut(self) -> None:
        if self.stage is _Stage.BEGUN and self.answer.watch.is_cut:
            self.answer.end()
            await self._send({"type": "http.response.body"})

    async def _begin(self, start: Any) -> None:
        theirs = {name.lower(): value for name, value in start.get("headers", ())}
        content_type = theirs.get(b"content-type", b"").decode("latin-1")
        try:
            self.answer.begin(content_type)
        except Refusal as refusal:
            await self.replace(refusal)
            return
        self.stage = _Stage.BEGUN
        if self.answer.outcomes:
            self.answer.outcomes.begin(start["status"], content_type)
        if self.answer.is_events:
            await runtime.in_request_thread(afterwards.before_streaming)
            self.answer.watch.start()
        await self._send(_with_headers(start, self.answer.headers, self.answer.stale_headers))

    async def _pass_body(self, message: Any) -> None:
        is_last = not message.get("more_body")
        if is_last:
            self.stage = _Stage.SENT
            self.answer.watch.stop()  # What the app does after its response is not to be cut.
        else:
            self.answer.watch.start()
        body = await self.answer.aedit(message.get("body", b""), is_last)
        if self.answer.outcomes:
            self.answer.outcomes.feed(body)
        await self._send({**message, "body": body})


def _hide_token(scope: Any) -> None:
    """Every frame of an ASGI app holds the scope, and so would every error report."""
    if "headers" in scope:
        scope["headers"] = [
            (name, SecretBytes(value) if name.lower() == b"authorization" else value)
            for name, value in scope["headers"]
        ]


async def _read(receive: Any) -> dict[str, Any]:
    """The body as one message. It stops early once that is too long."""
    body, limit = bytearray(), settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    while True:
        message = await receive()
        body += message.get("body", b"")
        has_more = bool(message.get("more_body"))
        if not has_more or (limit is not None and len(body) > limit):
            return {"type": "http.request", "body": bytes(body), "more_body": has_more}


def _is_too_long(message: dict[str, Any]) -> bool:
    limit = settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    return limit is not None and len(message["body"]) > limit


def _with_headers(start: Any, headers: dict[str, str], stale: tuple[str, ...] = ()) -> Any:
    ours = [(name.lower().encode(), SecretBytes(value.encode())) for name, value in headers.items()]
    replaced = ({name for name, _ in ours} - {b"vary"}) | {name.encode() for name in stale}
    theirs = [pair for pair in start.get("headers", []) if pair[0].lower() not in replaced]
    return {**start, "headers": theirs + ours}


async def _send_response(response: HttpResponseBase, send: Any) -> None:
    start = {"type": "http.response.start", "status": response.status_code}
    await send(_with_headers(start, dict(response.items())))
    await send({"type": "http.response.body", "body": getattr(response, "content", b"")})
