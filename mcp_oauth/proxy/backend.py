"""One exchange with a backend, over connections that all users share and that carry no state."""

import asyncio
import threading
from collections.abc import AsyncIterator
from contextlib import suppress
from dataclasses import dataclass
from http.cookiejar import CookieJar

import httpx2

from mcp_oauth.conf import Resource
from mcp_oauth.guard.events import are_events
from mcp_oauth.proxy.headers import from_backend
from mcp_oauth.refusals.errors import UpstreamError
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.upstream.transport import tls_context

MAX_BUFFERED_BYTES = 32 * 2**20
# Less than the 5 seconds after which uvicorn and Node.js close an idle connection.
_KEEP_ALIVE_SECONDS = 4
_CONNECT_SECONDS = 5
_this_thread = threading.local()


@dataclass(frozen=True, repr=False)
class Call:
    method: str
    headers: dict[str, str]
    body: bytes
    may_stream: bool
    is_subscription: bool


@dataclass(frozen=True, repr=False)
class Answer:
    status: int
    headers: dict[str, str]
    content: bytes | AsyncIterator[bytes]


async def exchange(resource: Resource, call: Call) -> Answer:
    seconds = resource.backend_seconds
    sent = {"user-agent": "mcp_oauth", **call.headers, "accept-encoding": "identity"}
    request = httpx2.Request(
        call.method,
        resource.backend,
        headers=[(name.encode(), value.encode("latin-1")) for name, value in sent.items()],
        content=call.body,
        extensions={"timeout": {"connect": _CONNECT_SECONDS, "read": seconds}},
    )
    try:
        async with asyncio.timeout(seconds):
            response = await _client(call.is_subscription).send(request, stream=True)
            headers = from_backend(response.headers.items())
            is_stream = response.is_success and are_events(headers.get("content-type", "").lower())
            # Anything else is read whole, so that an answer that was cut off is not passed as good.
            content = await (_relay if is_stream and call.may_stream else _read)(response)
    except (httpx2.HTTPError, TimeoutError) as error:
        raise UpstreamError(Reason.BACKEND_FAILED, type(error).__name__) from None
    return Answer(response.status_code, headers, content)


async def _read(response: httpx2.Response) -> bytes:
    body = bytearray()
    try:
        async for chunk in response.aiter_bytes():
            body += chunk
            if len(body) > MAX_BUFFERED_BYTES:
                detail = f"Its answer is longer than {MAX_BUFFERED_BYTES} bytes."
                raise UpstreamError(Reason.BACKEND_FAILED, detail)
    finally:
        await response.aclose()
    return bytes(body)


async def _relay(response: httpx2.Response) -> AsyncIterator[bytes]:
    async def chunks() -> AsyncIterator[bytes]:
        try:
            yield b""
            with suppress(httpx2.HTTPError):  # The status has gone out. Clients reopen a stream.
                async for chunk in response.aiter_bytes():
                    yield chunk
        finally:
            await response.aclose()

    started = chunks()
    await anext(started)  # So that `finally` runs even if the client leaves before it reads.
    return started


class _NoCookies(CookieJar):
    def extract_cookies(self, *exchange: object) -> None:
        pass


def _client(is_subscription: bool) -> httpx2.AsyncClient:
    """Subscriptions are kept apart, since a pool looks at all of its connections for each call."""
    loop = asyncio.get_running_loop()
    if getattr(_this_thread, "loop", None) is not loop:
        _this_thread.loop, _this_thread.clients = loop, (_new_client(), _new_client())
    client: httpx2.AsyncClient = _this_thread.clients[is_subscription]
    return client


def _new_client() -> httpx2.AsyncClient:
    limits = httpx2.Limits(max_connections=None, keepalive_expiry=_KEEP_ALIVE_SECONDS)
    return httpx2.AsyncClient(
        verify=tls_context(), limits=limits, cookies=_NoCookies(), trust_env=False
    )
