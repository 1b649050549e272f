"""A registration's id holds the registration, signed, so that its unused row can be reaped.

Clients keep an id for months after an abandoned sign-in, and few recover when it is unknown.
"""

import secrets
from datetime import date

from django.core import signing
from django.utils import timezone
from django.utils.http import urlsafe_base64_decode, urlsafe_base64_encode

from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.host import tenancy
from mcp_oauth.models import Client, Revocation
from mcp_oauth.models.client import DIGEST_PREFIX, SEAL, UNUSED_LIFETIME
from mcp_oauth.models.revocation import CLIENT_DELETED

_LONGEST_ID = 255
# Ids in clients' hands refer to these by index, so add only at the end.
_GRANTS = ("authorization_code", "refresh_token", DEVICE_CODE, JWT_BEARER)
_METHODS = ("none", "client_secret_basic", "client_secret_post")


def id_for(client: Client) -> str | None:
    """None if it has keys, or does not fit. Its row is then kept for longer."""
    if client.auth_method not in _METHODS:
        return None
    digest = bytes.fromhex(client.client_secret.removeprefix(DIGEST_PREFIX))
    sealed = _signer().sign_object(
        [
            secrets.token_urlsafe(6),
            timezone.now().toordinal(),
            _METHODS.index(client.auth_method),
            [_GRANTS.index(each) for each in client.grant_types],
            client.name,
            client.redirect_uris,
            urlsafe_base64_encode(digest),
        ],
        compress=True,
    )
    return sealed if len(sealed) <= _LONGEST_ID else None


def reaped_client(client_id: str) -> Client | None:
    """Unsaved. None for one that somebody deleted, rather than the reaper."""
    try:
        _nonce, day, method, grants, name, uris, digest = _signer().unsign_object(client_id)
    except (signing.BadSignature, UnicodeError):
        return None
    age = timezone.now().date() - date.fromordinal(day)
    if age < UNUSED_LIFETIME or was_deleted(client_id):
        return None
    return Client(
        client_id=client_id,
        registration_source=Client.RegistrationSource.DCR,
        auth_method=_METHODS[method],
        grant_types=[_GRANTS[each] for each in grants],
        name=name,
        redirect_uris=uris,
        client_secret=digest and DIGEST_PREFIX + urlsafe_base64_decode(digest).hex(),
    )


def was_deleted(client_id: str) -> bool:
    return Revocation.objects.filter(user=None, client_id=client_id, reason=CLIENT_DELETED).exists()


def _signer() -> signing.Signer:
    schema = tenancy.schema() if tenancy.has_tokens_in_each_schema() else ""
    return signing.Signer(salt=f"mcp_oauth.registration.{schema}", sep=SEAL)
