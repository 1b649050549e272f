"""Fetching a client's document or keys through EGRESS_PROXY, within django-oauth-toolkit's limits.

The proxy looks names up, so only it can refuse a name that leads to a private address. What can be
told from the URL alone is refused here.
"""

import json
import re
import ssl
from typing import Any
from urllib.parse import unquote

import urllib3

from mcp_oauth.clients import toolkit
from mcp_oauth.strings import uris

# At least two labels, and a last one that no resolver would take for part of an address.
_DOMAIN_NAME = re.compile(r"([a-z0-9_-]+\.)+[a-z][a-z0-9-]*")
_PRIVATE_SUFFIXES = (
    *(".localhost", ".local", ".localdomain", ".internal", ".intranet", ".lan", ".corp", ".home"),
    *(".arpa", ".svc"),
)
_JSON = re.compile(r"application/([^;]+\+)?json\s*(;|$)", re.IGNORECASE)


def fetch_through(proxy: str, url: str) -> tuple[dict[str, Any], int]:
    """A JSON object, and the seconds for which it may be kept."""
    parts = uris.split(url)
    host = (parts.hostname or "").removesuffix(".") if parts and parts.scheme == "https" else ""
    if not _DOMAIN_NAME.fullmatch(host) or host.endswith(_PRIVATE_SUFFIXES):
        raise ValueError("Its host is not a public domain name.")
    with _manager(proxy) as manager:
        response = manager.request(
            "GET",
            url,
            headers={"Accept": "application/json, application/*+json"},
            timeout=urllib3.Timeout(total=toolkit.limit("CIMD_FETCH_TIMEOUT_SECONDS")),
            retries=False,
            redirect=False,
            preload_content=False,
        )
        try:
            return _document(response), _max_age(response.headers.get("Cache-Control", ""))
        finally:
            response.close()


def _manager(proxy: str) -> urllib3.ProxyManager:
    address = urllib3.util.parse_url(proxy)
    return urllib3.ProxyManager(
        f"{address.scheme}://{address.netloc}",  # Errors quote it, so it holds no password.
        proxy_headers=urllib3.make_headers(proxy_basic_auth=address.auth and unquote(address.auth)),
        ssl_context=ssl.create_default_context(),
    )


def _document(response: "urllib3.BaseHTTPResponse") -> dict[str, Any]:
    if response.status != 200 or not _JSON.match(response.headers.get("Content-Type", "")):
        raise ValueError(f"HTTP {response.status}, or not served as JSON.")
    limit = toolkit.limit("CIMD_MAX_DOCUMENT_SIZE")
    body = response.read(limit + 1, decode_content=False)
    if len(body) > limit:
        raise ValueError(f"It is longer than {limit} bytes.")
    if not isinstance(document := json.loads(body), dict):
        raise ValueError("It is not a JSON object.")
    return document


def _max_age(cache_control: str) -> int:
    least = toolkit.limit("CIMD_METADATA_MIN_AGE_SECONDS")
    most = toolkit.limit("CIMD_METADATA_MAX_AGE_SECONDS")
    if re.search("no-store|no-cache", cache_control, re.IGNORECASE):
        return least
    stated = re.search(r"max-age\s*=\s*(\d{1,10})", cache_control, re.IGNORECASE)
    return max(least, min(int(stated[1]), most)) if stated else most
