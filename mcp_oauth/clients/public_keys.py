"""A client's JWKS, cut down to the keys that we could verify an assertion with."""

import re
from typing import Any

import jwt

MAX_KEYS = 20
ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"]
ALGORITHMS += ["ES256", "ES384", "ES512", "EdDSA"]
_PUBLIC_MEMBERS = ("kty", "kid", "alg", "crv", "n", "e", "x", "y")
_MEMBER_VALUE = re.compile(r"[\x20-\x7e]{1,1400}")  # Room for an 8192-bit modulus.


def usable_keys(jwks: object) -> dict[str, list[dict[str, str]]]:
    """Raises ValueError when there is none."""
    listed = jwks.get("keys") if isinstance(jwks, dict) else None
    if not isinstance(listed, list) or len(listed) > MAX_KEYS:
        raise ValueError(f"Expected an object whose `keys` lists up to {MAX_KEYS} keys.")
    if any(isinstance(key, dict) and "d" in key for key in listed):
        raise ValueError("It holds a private key.")
    kept = [public for key in listed if (public := _public_part(key))]
    if not kept:
        raise ValueError("It holds no public signing key: RSA of 2048 bits or more, EC or Ed25519.")
    return {"keys": kept}


def _public_part(key: Any) -> dict[str, str] | None:
    if not isinstance(key, dict) or key.get("use", "sig") != "sig":
        return None
    public = {name: key[name] for name in _PUBLIC_MEMBERS if key.get(name) is not None}
    if not all(isinstance(v, str) and _MEMBER_VALUE.fullmatch(v) for v in public.values()):
        return None
    if public.get("kty") not in ("RSA", "EC", "OKP") or public.get("alg") not in (
        None,
        *ALGORITHMS,
    ):
        return None
    try:
        parsed = jwt.PyJWK(public).key
    except (jwt.PyJWTError, ValueError, TypeError):
        return None
    return None if public["kty"] == "RSA" and parsed.key_size < 2048 else public
