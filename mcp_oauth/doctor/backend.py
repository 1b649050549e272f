"""Whether a resource's BACKEND is a server that the gateway can forward to."""

import re
import time
from contextlib import suppress
from typing import Any

import requests
from urllib3.exceptions import HTTPError

from mcp_oauth.conf import Resource
from mcp_oauth.doctor import Finding
from mcp_oauth.doctor.sending import page_of
from mcp_oauth.guard.events import are_events

STEP = "Backend"
_HELLO = {
    "protocolVersion": "2025-11-25",
    "capabilities": {},
    "clientInfo": {"name": "mcp_doctor", "version": "1"},
}
_INITIALIZE = {"jsonrpc": "2.0", "id": 1, "method": "initialize", "params": _HELLO}
_SECONDS = 10
_MOST_BYTES = 2**16
_OLD_TRANSPORT = re.compile(rb"^event: ?endpoint\s", re.M)
_DATA = re.compile(rb"^data: ?\S.*\n\r?\n", re.M)


def examine(resource: Resource) -> Finding:
    url = page_of(resource.backend)  # Its query may hold a key.
    with requests.Session() as session:
        session.trust_env = False  # As the gateway, which uses no proxy.
        try:
            return _ask(session, resource, url)
        except requests.exceptions.SSLError:
            remedy = "The gateway may trust other certificates. Connect a client, and see it work."
            return Finding("warn", STEP, f"The doctor has no TLS connection to {url}", remedy)
        except (OSError, ValueError) as error:
            message = f"{url} cannot be reached: {type(error).__name__}"
            remedy = "Start it, check BACKEND, and run the doctor where the site runs."
            return Finding("FAIL", STEP, message, remedy)


def _ask(session: requests.Session, resource: Resource, url: str) -> Finding:
    response, body = _send(session, "POST", resource.backend, _INITIALIZE)
    status = response.status_code
    if began := response.headers.get("Mcp-Session-Id"):
        with suppress(OSError, ValueError):
            _send(session, "DELETE", resource.backend, headers={"Mcp-Session-Id": began})
    if status // 100 == 3:
        message = f"{url} redirects to {page_of(response.headers.get('Location', 'nowhere'))}"
        return Finding("FAIL", STEP, message, "The gateway follows none. Make that the BACKEND.")
    if status in (401, 403):
        if resource.upstream or resource.forward_identity:
            return Finding("ok", STEP, f"{url} wants a caller, which the doctor is not.")
        remedy = "Turn its own sign-in off, or give the resource UPSTREAM or FORWARD_IDENTITY."
        return Finding("FAIL", STEP, f"{url} refuses the gateway: HTTP {status}.", remedy)
    # A server of a later version may refuse the handshake, but does so in JSON-RPC.
    is_answer = b'"result"' in body if status == 200 else status < 500 and b'"error"' in body
    is_mcp = is_answer and b'"jsonrpc"' in body
    if not (is_mcp and status == 200) and _is_old_transport(session, resource.backend, body):
        remedy = "Turn on its Streamable HTTP transport, often at /mcp, and make that the BACKEND."
        return Finding("FAIL", STEP, f"{url} speaks only the old SSE transport.", remedy)
    if is_mcp:
        return Finding("ok", STEP, f"{url} speaks Streamable HTTP.")
    remedy = "Check the path in BACKEND, and that the server allows that URL's host."
    return Finding("FAIL", STEP, f"{url} gave no MCP answer: HTTP {status}.", remedy)


def _is_old_transport(session: requests.Session, url: str, answer_to_post: bytes) -> bool:
    return bool(
        _OLD_TRANSPORT.search(answer_to_post)
        or _OLD_TRANSPORT.search(_send(session, "GET", url)[1])
    )


def _send(
    session: requests.Session,
    method: str,
    url: str,
    message: dict[str, Any] | None = None,
    headers: dict[str, str] | None = None,
) -> tuple[requests.Response, bytes]:
    """With the start of the body, since a stream need never end."""
    accept = {"Accept": "application/json, text/event-stream", "Accept-Encoding": "identity"}
    with session.request(
        method,
        url,
        json=message,
        headers=accept | (headers or {}),
        allow_redirects=False,
        stream=True,
        timeout=_SECONDS,
    ) as response:
        is_stream, body = are_events(response.headers.get("Content-Type", "")), b""
        deadline = time.monotonic() + _SECONDS
        with suppress(HTTPError):
            while len(body) < _MOST_BYTES and time.monotonic() < deadline:
                body += (byte := response.raw.read(1, decode_content=True))
                if not byte or (is_stream and byte == b"\n" and _DATA.search(body)):
                    break
        return response, body
