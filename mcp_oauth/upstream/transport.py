"""HTTP to a provider: bounded in time and size, and never redirected."""

import json
import ssl
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any
from urllib.parse import parse_qsl

import httpx2

from mcp_oauth.upstream.results import ProviderUnavailable

_BODY_SECONDS = 60
_MAX_BYTES = 1024 * 1024


@cache
def tls_context() -> ssl.SSLContext:
    """Loading the trusted certificates takes longer than most requests do."""
    return httpx2.create_ssl_context()


def client_options(timeout: float = 10) -> dict[str, Any]:
    return {
        "verify": tls_context(),
        "timeout": httpx2.Timeout(timeout, connect=4),
        "headers": {"Accept": "application/json", "Accept-Encoding": "identity"},
        "event_hooks": {"response": [_bound]},
    }


class _Bounded(httpx2.SyncByteStream):
    """The time-out is for each read, so by itself it would let a trickle go on for ever."""

    def __init__(self, stream: Any) -> None:
        self.stream = stream

    def __iter__(self) -> Iterator[bytes]:
        deadline, size = time.monotonic() + _BODY_SECONDS, 0
        for chunk in self.stream:
            size += len(chunk)
            if size > _MAX_BYTES or time.monotonic() > deadline:
                raise ProviderUnavailable("Its answer was too long or too slow.")
            yield chunk

    def close(self) -> None:
        self.stream.close()


def _bound(response: httpx2.Response) -> None:
    response.stream = _Bounded(response.stream)


@contextmanager
def reaching(url: str) -> Iterator[None]:
    try:
        yield
    except (httpx2.HTTPError, httpx2.InvalidURL) as error:
        # Not chained: the exception holds the request, and the request holds secrets.
        raise ProviderUnavailable(f"{_shown(url)}: {type(error).__name__}") from None


def get_json(
    url: str,
    bearer_token: str | None = None,
    *,
    method: str = "GET",
    body: Mapping[str, str] | None = None,
    read_jwt: Callable[[str], dict[str, Any]] | None = None,
) -> dict[str, Any]:
    headers = {"Authorization": f"Bearer {bearer_token}"} if bearer_token else {}
    with reaching(url), httpx2.Client(**client_options()) as client:
        response = client.request(method, url, headers=headers, json=body)
    if response.status_code != 200:
        note = " Redirects are not followed." if response.is_redirect else ""
        raise ProviderUnavailable(f"{_shown(url)}: HTTP {response.status_code}.{note}")
    if read_jwt and response.headers.get("Content-Type", "").lower().startswith("application/jwt"):
        return read_jwt(response.text.strip())
    if not (fields := fields_of(response)):
        raise ProviderUnavailable(f"{_shown(url)}: no JSON object.")
    return fields


def _shown(url: str) -> str:
    return url.partition("?")[0]  # The query may hold a key.


def fields_of(response: httpx2.Response) -> dict[str, Any]:
    try:
        body = json.loads(response.content)
    except (ValueError, RecursionError):
        return dict(parse_qsl(response.text))  # GitHub's default
    return body if isinstance(body, dict) else {}
