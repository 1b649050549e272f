"""An MCP server that has no Django and no database. List its URL in the site's RESOURCES.

    python -m examples.other_process ISSUER PORT

It checks signatures against the JWKS. With CLIENT_ID and CLIENT_SECRET set, it introspects instead.
"""

import os
import sys
from typing import Any

import httpx2
import jwt
import uvicorn
from anyio import to_thread
from mcp.server.auth.middleware.auth_context import get_access_token
from mcp.server.auth.provider import AccessToken
from mcp.server.auth.settings import AuthSettings
from mcp.server.mcpserver import MCPServer

ISSUER, PORT = sys.argv[1], int(sys.argv[2])
RESOURCE = f"http://127.0.0.1:{PORT}/remote"
published_keys = jwt.PyJWKClient(f"{ISSUER}/.well-known/jwks.json")


def by_signature(token: str) -> dict[str, Any] | None:
    """No call for each request, so a revoked token passes until it expires."""
    try:
        if jwt.get_unverified_header(token).get("typ") != "at+jwt":
            return None
        key = published_keys.get_signing_key_from_jwt(token)
        return jwt.decode(token, key, ["RS256", "EdDSA"], audience=RESOURCE, issuer=ISSUER)
    except jwt.PyJWKClientConnectionError:
        raise  # An outage must not become a 401, or clients discard their tokens.
    except jwt.PyJWTError:
        return None


def by_introspection(token: str) -> dict[str, Any] | None:
    """One call for each request, so revocation takes effect at once."""
    credentials = (os.environ["CLIENT_ID"], os.environ["CLIENT_SECRET"])
    response = httpx2.post(f"{ISSUER}/oauth/introspect", data={"token": token}, auth=credentials)
    claims: dict[str, Any] = response.raise_for_status().json()
    return claims if claims["active"] and claims["aud"] == RESOURCE else None


class Verifier:
    async def verify_token(self, token: str) -> AccessToken | None:
        check = by_introspection if "CLIENT_ID" in os.environ else by_signature
        if not (claims := await to_thread.run_sync(check, token)):
            return None
        return AccessToken(
            token=token,
            client_id=claims["client_id"],
            scopes=claims["scope"].split(),
            resource=claims["aud"],
            subject=claims["sub"],
            claims=claims,
        )


auth = {
    "issuer_url": ISSUER,
    "resource_server_url": RESOURCE,
    "required_scopes": ["read"],
    "scopes_supported": ["read"],
    "validate_token_resource": True,
}
server = MCPServer("example", token_verifier=Verifier(), auth=AuthSettings.model_validate(auth))


@server.tool()
def whoami() -> dict[str, str | None]:
    """Say whose token this is."""
    token = get_access_token()
    return {"subject": token.subject if token else None}


app = server.streamable_http_app(streamable_http_path="/remote", stateless_http=True)
uvicorn.run(app, port=PORT)
