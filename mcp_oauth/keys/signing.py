"""The key that signs now: made on first need, stored encrypted, parsed once."""

import base64
import hashlib
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import jwt
from cryptography.fernet import InvalidToken
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa
from django.core.signals import setting_changed
from django.db import IntegrityError
from django.db.models import DateTimeField, Max, QuerySet
from django.dispatch import receiver
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import ID_TOKEN_ALGORITHM, PrivateKey, algorithm_of
from mcp_oauth.models import SigningKey, atomic
from mcp_oauth.models.orm import Param, PreparedSelect
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit, encryption
from mcp_oauth.storage.throttle import Memo
from mcp_oauth.strings.secrecy import conceals

JWKS_CACHE_SECONDS = 300
UNSTORED_TOKEN_SECONDS = 600  # The longest that a JWT with no row may last.

KID = re.compile("[a-z2-7]{32}")
_ACCESS_TOKEN = "at+jwt"
# Noted once a minute at most. The second minute is for a verifier whose clock is behind.
_SIGNED_UNSTORED = Memo("signed a token that has no row", UNSTORED_TOKEN_SECONDS + 2 * 60)


@dataclass(frozen=True)
class Signer:
    kid: str
    private_key: PrivateKey = field(repr=False)

    def sign(self, claims: dict[str, Any], kind: str = _ACCESS_TOKEN) -> str:
        """An access token's row keeps its key published. For any other kind, a note does."""
        if kind != _ACCESS_TOKEN:
            _note_unstored(self.kid)
        headers = {"typ": kind, "kid": self.kid}
        return jwt.encode(claims, self.private_key, algorithm_of(self.private_key), headers)


_signers: dict[str, Signer] = {}


def _note_unstored(kid: str) -> None:
    noted = _SIGNED_UNSTORED.when(kid)
    if noted is None or noted <= timezone.now() - timedelta(minutes=1):
        _SIGNED_UNSTORED.note(kid)


def with_unstored_tokens(kids: Iterable[str]) -> set[str]:
    """Those of these keys whose ID tokens or identity tokens may still be live."""
    return _SIGNED_UNSTORED.noted(among=kids)


def candidates(now: datetime | Param, *, for_id_tokens: bool = False) -> QuerySet[SigningKey]:
    """The keys that the settings let sign at `now`. The first of them does."""
    config = get_config()
    active = SigningKey.objects.active_at(now)
    if for_id_tokens and config.id_tokens_need_own_key:
        return active.generated().filter(algorithm=ID_TOKEN_ALGORITHM)
    if config.signing_key:
        return active.filter(kid=_public_jwk(config.signing_key)["kid"])
    return active.generated().filter(algorithm=config.signing_algorithm)


_current = PreparedSelect(lambda: candidates(Param("now", DateTimeField))[:1])


def current_key() -> SigningKey:
    """Asked of the database each time, so that every worker follows a rotation at once."""
    return _current(now=timezone.now()) or _first_key()


def _first_key() -> SigningKey:
    config = get_config()
    serial = next_serial()  # Read first: a key that appears after this makes our insert fail.
    if key := _current(now=timezone.now()):
        return key
    with suppress(IntegrityError):
        private_key = config.signing_key or generate(config.signing_algorithm)
        return store(private_key, serial, timezone.now())
    if key := _current(now=timezone.now()):
        return key
    detail = "The key in SIGNING_KEY was revoked. Set another, or remove the setting."
    raise Refusal(Reason.SIGNING_KEY_UNUSABLE, detail if config.signing_key else "")


def id_token_key() -> SigningKey:
    if not get_config().id_tokens_need_own_key:
        return current_key()
    for _attempt in range(3):  # Another worker may take the serial, for either kind of key.
        serial = next_serial()
        if key := candidates(timezone.now(), for_id_tokens=True).first():
            return key
        with suppress(IntegrityError):
            return store(generate(ID_TOKEN_ALGORITHM), serial, timezone.now())
    raise Refusal(Reason.SIGNING_KEY_UNUSABLE)


def signer(kid: str | None = None) -> Signer:
    """The signer with this id if it can be had, and otherwise the current one."""
    if kid in _signers:
        return _signers[kid]
    named = SigningKey.objects.generated().filter(kid=kid).first() if kid else None
    key = named or current_key()
    if key.kid not in _signers:
        _signers[key.kid] = Signer(key.kid, private_key_of(key))
    return _signers[key.kid]


@conceals
def private_key_of(key: SigningKey) -> PrivateKey:
    own = get_config().signing_key
    if own and not key.encrypted_private_key:
        return own
    try:
        pem = encryption.cipher().decrypt(key.encrypted_private_key)
    except InvalidToken:
        is_usual = key.algorithm == get_config().signing_algorithm
        options = "--now" if is_usual else f"--now --algorithm {key.algorithm}"
        raise Refusal(
            Reason.SIGNING_KEY_UNUSABLE,
            f"Key {key.kid} {encryption.UNDECRYPTABLE} If that value is lost, run "
            f"`manage.py mcp_keys rotate {options}`; nobody is logged out.",
        ) from None
    return serialization.load_pem_private_key(pem, password=None)  # type: ignore[return-value]


def jwks() -> dict[str, list[Any]]:
    config = get_config()
    if config.access_token_format == "jwt" or any(
        each.forward_identity for each in config.resources
    ):
        with suppress(Refusal):
            current_key()  # A verifier that asks before the first sign-in must not cache nothing.
    if config.openid_claims:
        with suppress(Refusal):
            id_token_key()
    return {"keys": list(SigningKey.objects.published().values_list("public_jwk", flat=True))}


def generate(algorithm: str) -> PrivateKey:
    if algorithm == "EdDSA":
        return ed25519.Ed25519PrivateKey.generate()
    return rsa.generate_private_key(public_exponent=65537, key_size=2048)


def next_serial() -> int:
    return (SigningKey.objects.aggregate(last=Max("serial"))["last"] or 0) + 1


@conceals
def store(private_key: PrivateKey, serial: int, activates_at: datetime) -> SigningKey:
    jwk = _public_jwk(private_key)
    pem = private_key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    is_operators = private_key is get_config().signing_key
    with atomic():
        key = SigningKey.objects.create(
            serial=serial,
            kid=jwk["kid"],
            algorithm=jwk["alg"],
            public_jwk=jwk,
            encrypted_private_key="" if is_operators else encryption.cipher().encrypt(pem).decode(),
            activates_at=activates_at,
        )
        audit.record(audit.Kind.KEY, "key_created", f"{key.algorithm} {key.kid}")
    return key


def _public_jwk(private_key: PrivateKey) -> dict[str, str]:
    algorithm = algorithm_of(private_key)
    full = jwt.get_algorithm_by_name(algorithm).to_jwk(private_key.public_key(), as_dict=True)
    members: dict[str, str] = {
        name: full[name] for name in ("crv", "e", "kty", "n", "x") if name in full
    }
    thumbprint = hashlib.sha256(json.dumps(members, separators=(",", ":")).encode())  # RFC 7638
    # Base32, since an id that began with a dash would read as an option on the command line.
    kid = base64.b32encode(thumbprint.digest()[:20]).decode().lower()
    return {**members, "kid": kid, "alg": algorithm, "use": "sig"}


@receiver(setting_changed)
def _forget(**kwargs: object) -> None:
    _signers.clear()
