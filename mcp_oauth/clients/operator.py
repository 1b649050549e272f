"""The rules for clients that an operator makes or edits, in admin or by command.

`stored` is the client as it was read, before the edit, or None for a new one. What an edit leaves
alone is neither judged again nor written: it was valid once, and others may be changing it.
"""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.utils import timezone
from django.utils.translation import gettext as _

from mcp_oauth.clients import redirects
from mcp_oauth.clients.registration import store_new
from mcp_oauth.conf import get_config
from mcp_oauth.keys import public_keys
from mcp_oauth.models import Client, atomic
from mcp_oauth.models.base import primary_users
from mcp_oauth.models.client import SEAL
from mcp_oauth.models.family import API_KEY_PREFIX, SITE_TOKEN_ID
from mcp_oauth.storage import audit
from mcp_oauth.strings import uris
from mcp_oauth.strings.text import printable

_KEYS = {"auth_method", "jwks", "jwks_uri"}
_POWERS = {"grant_types", "can_introspect", "can_fetch_upstream_tokens"}


def validate(client: Client, stored: Client | None = None) -> None:
    if problems := _problems(client, stored):
        raise ValidationError(problems)


def save(client: Client, stored: Client | None = None) -> str | None:
    """Store a validated client. Returns its secret if it needed one and had none."""
    _tidy(client, _edited(client, stored))
    secret = client.generate_secret() if client.uses_secret and not client.client_secret else None
    if stored is None:
        store_new(client, "made_by_operator")
    elif edited := _edited(client, stored):
        was_disabled = client.disabled and not stored.disabled
        _change(client, "client_disabled" if was_disabled else "client_changed", edited)
    return secret


def _edited(client: Client, stored: Client | None) -> set[str]:
    columns = {field.attname for field in Client._meta.fields}
    if stored is None:
        return columns
    return {name for name in columns if getattr(client, name) != getattr(stored, name)}


def _tidy(client: Client, edited: set[str]) -> None:
    if "name" in edited:
        client.name = printable(client.name)
    if "redirect_uris" in edited:
        client.redirect_uris = " ".join(client.redirect_uris.split())
    if "allowed_resources" in edited:
        found = ((url, get_config().resource_or_pattern(url)) for url in client.allowed_resources)
        client.allowed_resources = [known.url if known else url for url, known in found]
    if edited & _KEYS:
        client.jwks_expires_at = None
    if "auth_method" in edited and not client.uses_secret:
        client.client_secret = ""


def rotate_secret(client: Client) -> str:
    secret = client.generate_secret()
    _change(client, "secret_rotated", {"client_secret"})
    return secret


def _change(client: Client, reason: str, columns: set[str]) -> None:
    with atomic():
        client.save(update_fields={*columns, "client_type", "authorization_grant_type", "updated"})
        # Or it would be reaped, and come back from its id as it was before this change.
        unused = Client.objects.filter(pk=client.pk, authorized_at=None, client_id__contains=SEAL)
        unused.filter(registration_source=Client.RegistrationSource.DCR).update(
            authorized_at=timezone.now()
        )
        audit.record(audit.Kind.CLIENT, reason, client_id=client.client_id)


def _problems(client: Client, stored: Client | None) -> list[str]:
    config, found = get_config(), []
    edited, before = _edited(client, stored), stored or Client()
    is_exposed = client.reusable_refresh_token and not client.is_confidential
    if is_exposed and edited & {"reusable_refresh_token", "auth_method"}:
        found.append(_("Only a confidential client may have a reusable refresh token."))
    # A limit that was valid once may stay: dropping it could leave the client with none at all.
    for url in set(client.allowed_resources) - set(before.allowed_resources):
        if not config.resource_or_pattern(url):
            found.append(_("%r is not one of RESOURCES.") % url)
    for name in set(client.allowed_scopes) - {*before.allowed_scopes, *config.scopes}:
        found.append(_("%r is not one of SCOPES.") % name)
    if not client.is_operator_made:
        return found
    if edited & {"client_id", "grant_types"}:
        found += _id_problems(client)
    if edited & {"redirect_uris", "grant_types"}:
        found += _redirect_problems(client, before)
    if edited & {*_POWERS, "auth_method", "allowed_resources"}:
        found += _power_problems(client)
    if edited & _KEYS and (client.jwks or client.auth_method == Client.AuthMethod.PRIVATE_KEY_JWT):
        found += _key_problems(client)
    return found


def _id_problems(client: Client) -> list[str]:
    if not re.fullmatch(r"[\x20-\x7e]{1,255}", client.client_id):  # RFC 6749 §A.1
        return [_("A client ID is up to 255 printable ASCII characters.")]
    is_reserved = client.client_id.startswith(API_KEY_PREFIX) or client.client_id == SITE_TOKEN_ID
    if is_reserved or (
        "client_credentials" in client.grant_types and _could_name_a_user(client.client_id)
    ):
        return [_("That client ID could be taken for a user's or an API key's.")]
    return []


def _redirect_problems(client: Client, before: Client) -> list[str]:
    listed = client.redirect_uris.split()
    if "authorization_code" in client.grant_types and not listed:
        return [_("A client that signs users in needs a redirect URI.")]
    added = [uri for uri in listed if uri not in before.redirect_uris.split()]
    return [f"{uri!r}: {redirects.RULE}" for uri in added if not redirects.is_acceptable(uri)]


def _power_problems(client: Client) -> list[str]:
    found = []
    serves_resources = client.can_introspect or client.can_fetch_upstream_tokens
    acts_alone = serves_resources or "client_credentials" in client.grant_types
    if acts_alone and not client.is_confidential:
        found.append(_("A client that acts without a user needs a secret or keys."))
    if serves_resources and not client.allowed_resources:
        found.append(_("Name the resources whose tokens this client may ask about."))
    return found


def _could_name_a_user(client_id: str) -> bool:
    """A client's own token has its id as `sub`, where a user's has their key (RFC 9068 §5)."""
    model: Any = get_user_model()
    try:
        key = model._meta.pk.to_python(client_id)
    except ValidationError:
        return False
    return (
        not isinstance(key, str)
        or model._base_manager.using(primary_users().db).filter(pk=key).exists()
    )


def _key_problems(client: Client) -> list[str]:
    if client.jwks_uri:
        client.jwks = {}  # They will be fetched.
        is_https = uris.origin(client.jwks_uri).startswith("https://")
        return [] if is_https else [_("The JWKS URL must be https.")]
    try:
        client.jwks = public_keys.usable_keys(client.jwks)
    except ValueError as error:
        return [_("Give a JWKS or its URL. %s") % error]
    return []
