"""Whether a token is or was ours, even after its row has been reaped."""

import jwt

from mcp_oauth.conf import get_config
from mcp_oauth.keys.public_keys import JWT_ERRORS
from mcp_oauth.keys.signing import KID
from mcp_oauth.models import ImportedConnection, ImportedKey, Token
from mcp_oauth.storage.encryption import digest
from mcp_oauth.tokens.minting import KEY_PREFIX, OPAQUE_PREFIX


def was_ours(presented: str) -> bool:
    """It proves nothing about the token, and so may only ever be a reason to refuse it."""
    if presented.startswith((KEY_PREFIX, OPAQUE_PREFIX)) or _is_our_jwt(presented):
        return True
    checksum = digest(presented)
    # The site may still know a token that was imported from it, and has been ended here.
    imported = (
        ImportedKey.objects.filter(checksum__in=spellings_of(presented)).values("checksum"),
        ImportedConnection.objects.filter(checksum=checksum).values("checksum"),
        ImportedConnection.objects.filter(access_checksum=checksum).values("checksum"),
    )
    stored = Token.objects.filter(token_checksum=checksum).values("token_checksum")
    return stored.union(*imported, all=True).exists()


def spellings_of(key: str) -> list[str]:
    """As digests. A site on MariaDB may well find its own key in any case."""
    return [digest(each) for each in {key, key.lower()}]


def _is_our_jwt(presented: str) -> bool:
    """The site's own JWTs may have the same issuer."""
    try:
        parts = jwt.decode_complete(presented, options={"verify_signature": False})
    except JWT_ERRORS:
        return False
    has_our_kid = KID.fullmatch(str(parts["header"].get("kid")))
    return bool(has_our_kid) and get_config().issuers.includes(str(parts["payload"].get("iss")))
