"""private_key_jwt (RFC 7523 §3)."""

import time
from typing import Any

import jwt

from mcp_oauth.clients.keys import is_stranger, keys_of
from mcp_oauth.conf import get_config
from mcp_oauth.keys.public_keys import JWT_ERRORS, verified_claims
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit

ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_MAX_LIFETIME = 3600
_LEEWAY = 30

_SINGLE_USE = Limit("assertion", 1, _MAX_LIFETIME + 3 * _LEEWAY)
# Each jti is a row, and anyone can register a client. Only its key's holder can use this up.
_OF_A_STRANGER = Limit("assertions of a client that nobody has authorized", 20, 600)


def claimed_client_id(assertion: str) -> str | None:
    try:
        subject = jwt.decode(assertion, options={"verify_signature": False}).get("sub")
    except JWT_ERRORS:
        return None
    return subject if isinstance(subject, str) and subject.isprintable() else None


def verify_assertion(client: Client, assertion: str, address: str) -> None:
    claims = _verified(client, assertion, address)
    # Any other audience could bring it here and pass for the client.
    if isinstance(claims["aud"], list) and len(claims["aud"]) > 1:
        raise Refusal(Reason.BAD_ASSERTION, "It has several audiences.")
    if int(claims["exp"]) > time.time() + _MAX_LIFETIME + _LEEWAY:
        raise Refusal(Reason.BAD_ASSERTION, "It lasts longer than an hour.")
    if is_stranger(client):
        _OF_A_STRANGER.spend(client.client_id)
    if not _SINGLE_USE.take(client.client_id, str(claims["jti"])):
        uncount_assertion(client)
        raise Refusal(Reason.BAD_ASSERTION, "Its jti has been used.")


def uncount_assertion(client: Client) -> None:
    """For one that added no row, or whose request has a limit of its own."""
    if is_stranger(client):
        _OF_A_STRANGER.give_back(client.client_id)


def _verified(client: Client, assertion: str, address: str) -> dict[str, Any]:
    config = get_config()
    audiences = [
        config.issuer.rstrip("/"),
        *map(config.endpoint, ("token", "revoke", "introspect", "device_authorization")),
    ]
    try:
        return verified_claims(
            assertion,
            keys_of(client, address),
            audience=[each + slash for each in audiences for slash in ("", "/")],
            issuer=client.client_id,
            subject=client.client_id,
            leeway=_LEEWAY,
            require=["iss", "sub", "aud", "exp", "jti"],
        )
    except JWT_ERRORS as error:
        raise Refusal(Reason.BAD_ASSERTION, str(error)) from None
