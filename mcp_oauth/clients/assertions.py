"""private_key_jwt (RFC 7523 §3)."""

import time
from typing import Any

import jwt

from mcp_oauth.clients import fetching, public_keys
from mcp_oauth.clients.public_keys import JWT_ERRORS
from mcp_oauth.conf import get_config
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings.secrecy import quoted_url

ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_MAX_LIFETIME = 3600
_LEEWAY = 30

_SINGLE_USE = Limit("assertion", 1, _MAX_LIFETIME + 3 * _LEEWAY)
_UNKNOWN_KID = Limit("refetches for an unknown kid", 1, 60)


def claimed_client_id(assertion: str) -> str | None:
    try:
        subject = jwt.decode(assertion, options={"verify_signature": False}).get("sub")
    except JWT_ERRORS:
        return None
    return subject if isinstance(subject, str) and subject.isprintable() else None


def verify_assertion(client: Client, assertion: str, address: str) -> None:
    try:
        header = jwt.get_unverified_header(assertion)
    except JWT_ERRORS:
        raise Refusal(Reason.BAD_ASSERTION, "It is not a JWT.") from None
    if header.get("alg") not in public_keys.ALGORITHMS:
        raise Refusal(Reason.BAD_ASSERTION, "Its algorithm is not an asymmetric one that we serve.")
    claims = _decode(client, assertion, _keys(client, header.get("kid"), address))
    if int(claims["exp"]) > time.time() + _MAX_LIFETIME + _LEEWAY:
        raise Refusal(Reason.BAD_ASSERTION, "It lasts longer than an hour.")
    if not _SINGLE_USE.take(client.client_id, str(claims["jti"])):
        raise Refusal(Reason.BAD_ASSERTION, "Its jti has been used.")


def _decode(client: Client, assertion: str, keys: list[Any]) -> dict[str, Any]:
    config = get_config()
    audiences = [
        config.issuer.rstrip("/"),
        *map(config.endpoint, ("token", "revoke", "introspect", "device_authorization")),
    ]
    problem = "None of the client's keys has its kid and algorithm."
    for key in keys:
        try:
            claims = public_keys.verified_claims(
                assertion,
                key,
                audience=[each + slash for each in audiences for slash in ("", "/")],
                issuer=client.client_id,
                subject=client.client_id,
                leeway=_LEEWAY,
                require=["iss", "sub", "aud", "exp", "jti"],
            )
        except JWT_ERRORS as error:
            problem = str(error)
        else:
            # Any other audience could bring it here and pass for the client.
            if isinstance(claims["aud"], list) and len(claims["aud"]) > 1:
                raise Refusal(Reason.BAD_ASSERTION, "It has several audiences.")
            return claims
    raise Refusal(Reason.BAD_ASSERTION, problem)


def _keys(client: Client, kid: object, address: str) -> list[Any]:
    def matching() -> list[Any]:
        listed = client.jwks.get("keys", [])
        return [key for key in listed if kid is None or key.get("kid", kid) == kid]

    if not client.jwks_uri:
        return matching()
    if (pinned := get_config().pinned_documents.get(client.jwks_uri)) is not None:
        client.jwks = _usable(client, pinned)
        return matching()
    is_stale = not fetching.is_fresh(client.jwks_expires_at)
    is_unknown = not any(kid in (None, key.get("kid")) for key in matching())
    if is_stale or (is_unknown and _UNKNOWN_KID.take(client.client_id)):
        try:
            _refetch(client, address)
        except Refusal as refusal:
            is_outage = refusal.reason is not Reason.BAD_ASSERTION
            if not (is_outage and matching() and fetching.may_stand_in(client.jwks_expires_at)):
                raise
    return matching()


def _refetch(client: Client, address: str) -> None:
    visitor = fetching.Visitor(
        address, is_stranger=not (client.authorized_at or client.is_operator_made)
    )
    if visitor.is_stranger:
        fetching.charge(visitor)
    document, client.jwks_expires_at = fetching.fetch(client.jwks_uri, visitor)
    client.jwks = {}  # If the client has withdrawn its keys, the old ones may not stand in.
    try:
        client.jwks = _usable(client, document)
    finally:
        Client.objects.filter(pk=client.pk, jwks_uri=client.jwks_uri).update(
            jwks=client.jwks, jwks_expires_at=client.jwks_expires_at
        )


def _usable(client: Client, jwks: object) -> dict[str, list[dict[str, str]]]:
    try:
        return public_keys.usable_keys(jwks)
    except ValueError as error:
        raise Refusal(Reason.BAD_ASSERTION, f"{quoted_url(client.jwks_uri)}: {error}") from None
