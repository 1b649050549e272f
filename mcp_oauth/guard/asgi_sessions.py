"""`open_sessions`, for an SDK server, which would end an anonymous session at the sign-in."""

from collections.abc import Callable
from typing import Any

from mcp_oauth.guard import open_sessions
from mcp_oauth.guard.asgi import ADMISSION
from mcp_oauth.host import runtime

_SESSION = b"mcp-session-id"


def keeping_open_sessions(app: Any) -> Any:
    """The SDK is told of no user in such a session, so the seal alone keeps others out."""

    async def serve(scope: Any, receive: Any, send: Any) -> None:
        admission = scope.get(ADMISSION)
        if admission is None or not admission.guard.policy.has_public_tools:
            await app(scope, receive, send)
            return
        access, resource = admission.access, admission.resource
        given = b",".join(v for n, v in scope["headers"] if n.lower() == _SESSION).decode("latin-1")
        if access and not open_sessions.is_sealed(given):
            await app(scope, receive, send)
            return
        own = ""
        if given:
            own = await runtime.in_request_thread(open_sessions.enter, given, access, resource)
            scope = {name: value for name, value in scope.items() if name != "user"}
            scope["headers"] = _with_session(scope["headers"], lambda _given: own)

        def for_client(session_id: str) -> str:
            return given if own and session_id == own else open_sessions.seal(session_id, resource)

        async def sealing(message: Any) -> None:
            if message["type"] == "http.response.start":
                headers = _with_session(message.get("headers", ()), for_client)
                message = {**message, "headers": headers}
            await send(message)

        await app(scope, receive, sealing)

    return serve


def _with_session(headers: Any, change: Callable[[str], str]) -> list[tuple[bytes, bytes]]:
    def changed(value: bytes) -> bytes:
        return change(value.decode("latin-1")).encode("latin-1")

    return [
        (name, changed(value) if name.lower() == _SESSION else value) for name, value in headers
    ]
