"""Public: upstream tokens for an MCP server in another process. Needs no Django settings."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any
from urllib.parse import quote
from uuid import UUID

import httpx2
from asgiref.sync import sync_to_async

from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.upstream import transport
from mcp_oauth.upstream.results import (
    Credential,
    NoRefreshToken,
    ProviderUnavailable,
    RefreshFailed,
    SessionNotFound,
    UpstreamError,
)

__all__ = ["RemoteTokens"]

_ENDINGS: dict[str, Any] = {
    "session_not_found": SessionNotFound,
    "refresh_failed": RefreshFailed,
    "no_refresh_token": NoRefreshToken,
}
_TIMEOUT_SECONDS = 30  # The site may itself be waiting for the provider.


class RemoteTokens:
    """`site_url` is where mcp_oauth.urls is included, such as "https://example.com"."""

    @conceals
    def __init__(self, site_url: str, client_id: str, client_secret: str) -> None:
        if not uris.is_secure(site_url):
            raise ValueError("site_url must be https, or http on loopback.")
        self._url = f"{site_url.rstrip('/')}/internal/upstream-tokens/"
        self._auth = httpx2.BasicAuth(quote(client_id, ""), quote(client_secret, ""))

    @conceals
    def get_valid_token(self, auth: Any, *, rejected: Credential | None = None) -> Credential:
        """`auth` is a verified token's claims, an object with `claims` or `tsid`, or the tsid."""
        url = f"{self._url}{_tsid_of(auth)}"
        refused = rejected and sha256(rejected.bearer_token.encode()).hexdigest()
        options = transport.client_options(_TIMEOUT_SECONDS)
        with transport.reaching(self._url), httpx2.Client(auth=self._auth, **options) as client:
            response = client.post(url, data={"rejected_sha256": refused or ""})
        body = transport.fields_of(response)
        if response.status_code == 200 and isinstance(body.get("access_token"), str):
            # A site on an earlier release sends the token alone.
            scopes, fields = tuple(body.get("scopes", ())), body.get("fields", {})
            return Credential(body["access_token"], scopes, fields)
        raise _error(response.status_code, str(body.get("error")))

    @conceals
    async def aget_valid_token(
        self, auth: Any, *, rejected: Credential | None = None
    ) -> Credential:
        # This module runs without Django's apps, and so without `runtime`. It has no connection.
        get = sync_to_async(self.get_valid_token, thread_sensitive=False)
        return await get(auth, rejected=rejected)


def _tsid_of(auth: Any) -> UUID:
    claims = getattr(auth, "claims", auth)
    tsid = claims.get("tsid") if isinstance(claims, Mapping) else getattr(auth, "tsid", auth)
    try:
        return UUID(str(tsid))
    except ValueError:  # Not quoted: it may be a bearer token.
        raise TypeError("Pass the claims of a token that has a tsid, or the tsid itself.") from None


def _error(status: int, code: str) -> UpstreamError:
    ending: UpstreamError | None = _ENDINGS[code]() if code in _ENDINGS else None
    return ending or ProviderUnavailable(f"The site answered HTTP {status} {code}")
