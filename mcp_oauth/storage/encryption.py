"""Digests, random secrets, and encryption at rest under ENCRYPTION_KEYS."""

import base64
import hashlib
import hmac
import secrets
from functools import lru_cache

from cryptography.fernet import Fernet, MultiFernet
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF
from django.conf import settings
from django.utils.encoding import force_bytes

from mcp_oauth.conf import get_config
from mcp_oauth.strings.secrecy import Secret

UNDECRYPTABLE = (
    "cannot be decrypted: it was encrypted under a SECRET_KEY or ENCRYPTION_KEYS entry that is no "
    "longer set. Put the old value in SECRET_KEY_FALLBACKS (or last in ENCRYPTION_KEYS) and run "
    "`manage.py mcp_keys reencrypt`."
)


def new_secret() -> str:
    return Secret(secrets.token_urlsafe(32))


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="surrogatepass")).hexdigest()


def cipher(purpose: bytes = b"encrypt") -> MultiFernet:
    """Encrypts under the first key and decrypts under any."""
    return MultiFernet([Fernet(base64.urlsafe_b64encode(key)) for key in _keys(purpose)])


def derived_secrets(seed: str) -> list[str]:
    """A secret that follows from `seed` under each server key, the current key's first."""
    macs = (hmac.digest(key, seed.encode(), "sha256") for key in _keys(b"derive"))
    return [base64.urlsafe_b64encode(mac).rstrip(b"=").decode() for mac in macs]


def _keys(purpose: bytes) -> list[bytes]:
    # SECRET_KEY always comes along, so that a site can begin to use ENCRYPTION_KEYS at any time.
    roots = [*get_config().encryption_keys, settings.SECRET_KEY, *settings.SECRET_KEY_FALLBACKS]
    return [_derived(root, purpose) for root in roots]


@lru_cache(maxsize=64)
def _derived(root: str | bytes, purpose: bytes) -> bytes:
    return HKDF(SHA256(), 32, b"mcp_oauth", purpose).derive(force_bytes(root))
