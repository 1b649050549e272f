"""Other parties' public keys, and the JWTs that they sign."""

import re
from collections.abc import Sequence
from typing import Any, Protocol

import jwt

ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
ALGORITHMS += ["ES256", "ES384", "ES512", "EdDSA", "Ed25519"]
# PyJWT lets some of these through when a header or a claim has an unexpected type.
JWT_ERRORS = (jwt.PyJWTError, ValueError, TypeError, OverflowError, RecursionError)
_PUBLIC_MEMBERS = ("kty", "kid", "alg", "crv", "n", "e", "x", "y")
_CHECKED_CLAIMS = ("exp", "nbf", "iat", "aud", "iss", "sub", "jti")
_MEMBER_VALUE = re.compile(r"[\x20-\x7e]{1,1400}")  # Room for an 8192-bit modulus.

Key = dict[str, str]


class Keys(Protocol):
    def named(self, kid: object) -> Sequence[Key]:
        """The keys that may have signed a JWT whose header has this kid."""


def usable_keys(jwks: object, most: int | None = None) -> dict[str, list[Key]]:
    """Raises ValueError when there is none. Give `most` unless the operator chose the set."""
    listed = jwks.get("keys") if isinstance(jwks, dict) else None
    if not isinstance(listed, list):
        raise ValueError("Expected an object with a list of `keys`.")
    if most is not None and len(listed) > most:
        raise ValueError(f"Expected an object whose `keys` lists up to {most} keys.")
    if any(isinstance(key, dict) and "d" in key for key in listed):
        raise ValueError("It holds a private key.")
    kept = [public for key in listed if (public := _public_part(key))]
    if not kept:
        raise ValueError("It holds no public signing key: RSA of 2048 bits or more, EC or Ed25519.")
    return {"keys": kept}


def verified_claims(
    token: str, keys: Keys, *, require: list[str], **expected: Any
) -> dict[str, Any]:
    """Check a JWT's signature and times, and `expected` as `jwt.decode` takes it.

    Raises one of JWT_ERRORS for a token that fails, and Refusal if the keys cannot be had.
    """
    header = jwt.get_unverified_header(token)
    algorithm = header.get("alg")
    if algorithm not in ALGORITHMS or "crit" in header:
        named = f", {algorithm}," if re.fullmatch(r"[A-Za-z0-9]{1,10}", str(algorithm)) else ""
        raise ValueError(f"Its algorithm{named} is not accepted, or its header has `crit`.")
    candidates = keys.named(header.get("kid"))
    if not candidates:
        raise ValueError("None of its signer's keys has its kid.")
    if not any(_has_signed(key, token, algorithm) for key in candidates):
        raise ValueError("Its signature is wrong, or its algorithm does not fit the key.")
    checks: Any = {f"verify_{claim}": True for claim in _CHECKED_CLAIMS}
    checks |= {"verify_signature": False, "require": require}
    return jwt.decode(token, options=checks, **expected)


def _has_signed(key: Key, token: str, named: str) -> bool:
    algorithm = _family(named)
    fits = named != "Ed25519" or key.get("crv") == "Ed25519"
    if _family(key.get("alg", named)) != algorithm or not fits:
        return False
    # A verifier of our own, since PyJWT's shared one does not know RFC 9864's name for EdDSA.
    signatures = jwt.PyJWS(algorithms=[])
    signatures.register_algorithm(named, jwt.get_algorithm_by_name(algorithm))
    try:
        signatures.decode(token, jwt.PyJWK(key, algorithm).key, algorithms=[named])
    except JWT_ERRORS:
        return False
    return True


def _family(algorithm: Any) -> Any:
    return "EdDSA" if algorithm == "Ed25519" else algorithm


def _public_part(key: Any) -> Key | None:
    if not isinstance(key, dict) or key.get("use", "sig") != "sig":
        return None
    public = {name: key[name] for name in _PUBLIC_MEMBERS if key.get(name) not in (None, "")}
    if not all(isinstance(v, str) and _MEMBER_VALUE.fullmatch(v) for v in public.values()):
        return None
    if public.get("kty") not in ("RSA", "EC", "OKP") or public.get("alg") not in (
        None,
        *ALGORITHMS,
    ):
        return None
    try:
        parsed = jwt.PyJWK(public, _family(public.get("alg"))).key
    except (jwt.PyJWTError, ValueError, TypeError):
        return None
    return None if public["kty"] == "RSA" and parsed.key_size < 2048 else public
