"""Telling a backend who is calling (FORWARD_IDENTITY)."""

import time
from urllib.parse import quote
from uuid import uuid4

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.http.responses import outage_as_refusal
from mcp_oauth.keys import signing
from mcp_oauth.tokens.access import Access

TOKEN_TYPE = "mcp-identity+jwt"  # Not at+jwt, so that no verifier takes it for an access token.
_LIFETIME_SECONDS = 60


def headers_for(access: Access, resource: Resource) -> dict[str, str]:
    now, has_user = int(time.time()), access.user.pk is not None
    claims = {
        "iss": get_config().issuers.of(resource),
        "aud": resource.backend,
        "sub": str(access.user.pk) if has_user else access.client_id,
        "client_id": access.client_id,
        "scope": access.scope,
        "resource": access.resource,
        "context": access.context,
        "params": access.params,
        "iat": now,
        "exp": now + _LIFETIME_SECONDS,
        "jti": uuid4().hex,
    }
    headers = {}
    if has_user:
        claims["username"] = username = str(access.user.get_username())
        headers["X-Forwarded-User"] = quote(username, safe="@")
    with outage_as_refusal():
        return {**headers, "X-Identity-Token": signing.signer().sign(claims, TOKEN_TYPE)}
