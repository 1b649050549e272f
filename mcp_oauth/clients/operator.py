"""The rules for clients that an operator makes or edits, in admin or by command."""

import re

from django.core.exceptions import ValidationError
from django.utils.translation import gettext as _

from mcp_oauth import audit, uris
from mcp_oauth.clients import public_keys, redirects
from mcp_oauth.clients.registration import store_new
from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, atomic
from mcp_oauth.text import printable


def validate(client: Client) -> None:
    if problems := _problems(client):
        raise ValidationError(problems)


def save(client: Client) -> str | None:
    """Store a validated client. Returns its secret if it needed one and had none."""
    client.name = printable(client.name)
    client.redirect_uris = " ".join(client.redirect_uris.split())
    if client.is_operator_made:
        client.jwks_expires_at = None
    if not client.uses_secret:
        client.client_secret = ""
    secret = client.generate_secret() if client.uses_secret and not client.client_secret else None
    if client.pk:
        client.save()
    else:
        store_new(client, "made_by_operator")
    return secret


def rotate_secret(client: Client) -> str:
    secret = client.generate_secret()
    client.save(update_fields=["client_secret", "updated"])
    return secret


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
    found += [
        _("%r is not one of RESOURCES.") % url
        for url in client.allowed_resources
        if not config.resource(url)
    ]
    found += [
        _("%r is not one of SCOPES.") % name
        for name in client.allowed_scopes
        if name not in config.scopes
    ]
    return found + _own_problems(client) if client.is_operator_made else found


def _own_problems(client: Client) -> list[str]:
    found = []
    if not re.fullmatch(r"[\x21-\x7e]{1,255}", client.client_id):
        found.append(_("A client ID is up to 255 ASCII characters with no blanks."))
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
    if client.auth_method == Client.AuthMethod.PRIVATE_KEY_JWT:
        found += _key_problems(client)
    return found


def _key_problems(client: Client) -> list[str]:
    if client.jwks_uri:
        is_https = uris.origin(client.jwks_uri).startswith("https://")
        return [] if is_https else [_("The JWKS URL must be https.")]
    try:
        client.jwks = public_keys.usable_keys(client.jwks)
    except ValueError as error:
        return [_("Give a JWKS or its URL. %s") % error]
    return []
