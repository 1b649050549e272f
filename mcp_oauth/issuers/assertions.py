"""Checking a trusted issuer's JWT (RFC 7523 §3, and ID-JAG's processing rules)."""

from typing import Any

import jwt

from mcp_oauth.conf import TrustedIssuer, get_config
from mcp_oauth.conf.reader import is_string_list
from mcp_oauth.issuers.keys import keys_of
from mcp_oauth.keys.public_keys import JWT_ERRORS, verified_claims
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens.grants.jwt_bearer import Assertion

ID_JAG_PROFILE = "urn:ietf:params:oauth:grant-profile:id-jag"
_ID_JAG = "oauth-id-jag+jwt"
_ID_JAG_SECONDS = 20 * 60
_WORKLOAD_SECONDS = 25 * 3600  # Azure's last a day, and are dated five minutes back.
_LEEWAY_SECONDS = 30


def claimed_issuer(presented: str) -> TrustedIssuer | None:
    """Whose keys would have to verify it."""
    return get_config().trusted_issuers.get(_claimed_url(presented))


def verify(presented: str, client_id: str) -> Assertion:
    issuer = claimed_issuer(presented)
    if issuer is None:
        raise untrusted(presented)
    try:
        if issuer.is_workload:
            return _of_a_workload(presented, issuer)
        return _of_an_employee(presented, issuer, client_id)
    except JWT_ERRORS as error:
        raise Refusal(Reason.IDENTITY_ASSERTION_INVALID, f"{issuer.name}: {error}") from None


def untrusted(presented: str) -> Refusal:
    url = _claimed_url(presented)
    return Refusal(
        Reason.ISSUER_NOT_TRUSTED, quoted_url(url) if url else "It is no JWT with an iss."
    )


def _claimed_url(presented: str) -> str:
    try:
        url = jwt.decode(presented, options={"verify_signature": False}).get("iss")
    except JWT_ERRORS:
        return ""
    return url if isinstance(url, str) else ""


def _of_an_employee(presented: str, issuer: TrustedIssuer, client_id: str) -> Assertion:
    if _type_of(presented) != _ID_JAG:
        raise ValueError(f"Its typ is not {_ID_JAG}.")
    claims = _verified(presented, issuer, _ID_JAG_SECONDS, _our_names(), ["jti", "client_id"])
    if isinstance(claims["aud"], list) and len(claims["aud"]) > 1:
        raise ValueError("It has another audience as well.")
    if claims["client_id"] != client_id:
        raise ValueError("Its client_id is not the caller's.")
    if claims.get("authorization_details"):
        raise ValueError("It has authorization_details, which this site cannot enforce.")
    resources, scopes = _words(claims, "resource"), _words(claims, "scope")
    return Assertion(issuer, claims, _fingerprint(presented), resources, scopes)


def _of_a_workload(presented: str, issuer: TrustedIssuer) -> Assertion:
    if _type_of(presented) not in ("", "jwt"):
        raise ValueError("Its typ says that it was made for another purpose.")
    audiences = [*_our_names(), get_config().endpoint("token")]
    claims = _verified(presented, issuer, _WORKLOAD_SECONDS, audiences, [])
    return Assertion(issuer, claims, _fingerprint(presented))


def _verified(
    presented: str, issuer: TrustedIssuer, life: int, audiences: list[str], required: list[str]
) -> dict[str, Any]:
    claims = verified_claims(
        presented,
        keys_of(issuer),
        audience=audiences,
        leeway=_LEEWAY_SECONDS,
        require=["sub", "aud", "exp", "iat", *required],
    )
    if not (claims["sub"] and claims["sub"].isprintable()):
        raise ValueError("Its sub is empty, or is not text.")
    if int(claims["exp"]) - int(claims["iat"]) > life:
        raise ValueError(f"It lasts longer than {life} seconds.")
    if "cnf" in claims:
        raise ValueError("It is bound to a key (cnf), which this site cannot check.")
    return claims


def _type_of(presented: str) -> str:
    """RFC 7515 §4.1.9: a media type, whose prefix may be left out."""
    typ = jwt.get_unverified_header(presented).get("typ", "")
    return str(typ).lower().removeprefix("application/")


def _our_names() -> list[str]:
    bare = get_config().issuer.rstrip("/")
    return [bare, f"{bare}/"]


def _words(claims: dict[str, Any], name: str) -> list[str] | None:
    value = claims.get(name)
    if value is None or is_string_list(value):
        return value
    if not isinstance(value, str):
        raise ValueError(f"Its {name} is neither text nor a list.")
    return value.split()


def _fingerprint(presented: str) -> str:
    """Without the signature, which can be respelled."""
    return digest(presented.rpartition(".")[0])
