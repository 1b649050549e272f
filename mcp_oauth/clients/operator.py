"""The rules for clients that an operator makes or edits, in admin or by command."""

import re
from typing import Any

from django.contrib.auth import get_user_model
from django.core.exceptions import ValidationError
from django.utils.translation import gettext as _

from mcp_oauth.clients import public_keys, redirects
from mcp_oauth.clients.registration import store_new
from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, atomic
from mcp_oauth.models.base import primary_users
from mcp_oauth.storage import audit
from mcp_oauth.strings import uris
from mcp_oauth.strings.text import printable


def validate(client: Client) -> None:
    if problems := _problems(client):
        raise ValidationError(problems)


def save(client: Client) -> str | None:
    """Store a validated client. Returns its secret if it needed one and had none."""
    client.name = printable(client.name)
    client.redirect_uris = " ".join(client.redirect_uris.split())
    resources = ((url, get_config().resource_or_pattern(url)) for url in client.allowed_resources)
    client.allowed_resources = [found.url if found else url for url, found in resources]
    if client.is_operator_made:
        client.jwks_expires_at = None
    if not client.uses_secret:
        client.client_secret = ""
    secret = client.generate_secret() if client.uses_secret and not client.client_secret else None
    if client.pk:
        _change(client, "client_disabled" if client.disabled else "client_changed")
    else:
        store_new(client, "made_by_operator")
    return secret


def rotate_secret(client: Client) -> str:
    secret = client.generate_secret()
    _change(client, "secret_rotated", update_fields=["client_secret", "updated"])
    return secret


def _change(client: Client, reason: str, **options: Any) -> None:
    with atomic():
        client.save(**options)
        audit.record(audit.Kind.CLIENT, reason, client_id=client.client_id)


def remove(client: Client, by: str) -> None:
    """Its tokens go with it. The event stays, to say why its users were logged out."""
    with atomic():
        detail = f"{client} was deleted by {by}."
        audit.record(audit.Kind.REVOCATION, "client_deleted", detail, client_id=client.client_id)
        client.delete()


def _problems(client: Client) -> list[str]:
    config, found = get_config(), []
    if client.reusable_refresh_token and not client.is_confidential:
        found.append(_("Only a confidential client may have a reusable refresh token."))
    # What was valid once may stay: dropping it could leave the client with no limit at all.
    stored = Client.objects.filter(pk=client.pk).first() or Client()
    for url in set(client.allowed_resources) - set(stored.allowed_resources):
        if not config.resource_or_pattern(url):
            found.append(_("%r is not one of RESOURCES.") % url)
    for name in set(client.allowed_scopes) - {*stored.allowed_scopes, *config.scopes}:
        found.append(_("%r is not one of SCOPES.") % name)
    return found + _own_problems(client) if client.is_operator_made else found


def _own_problems(client: Client) -> list[str]:
    found = []
    if not re.fullmatch(r"[\x20-\x7e]{1,255}", client.client_id):  # RFC 6749 §A.1
        found.append(_("A client ID is up to 255 printable ASCII characters."))
    listed = client.redirect_uris.split()
    found += [f"{uri!r}: {redirects.RULE}" for uri in listed if not redirects.is_acceptable(uri)]
    if "authorization_code" in client.grant_types and not listed:
        found.append(_("A client that signs users in needs a redirect URI."))
    serves_resources = client.can_introspect or client.can_fetch_upstream_tokens
    acts_alone = serves_resources or "client_credentials" in client.grant_types
    if acts_alone and not client.is_confidential:
        found.append(_("A client that acts without a user needs a secret or keys."))
    if serves_resources and not client.allowed_resources:
        found.append(_("Name the resources whose tokens this client may ask about."))
    if client.client_id.startswith("api-key:") or (
        "client_credentials" in client.grant_types and _could_name_a_user(client.client_id)
    ):
        found.append(_("That client ID could be taken for a user's or an API key's."))
    if client.jwks or client.auth_method == Client.AuthMethod.PRIVATE_KEY_JWT:
        found += _key_problems(client)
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
