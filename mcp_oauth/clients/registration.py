"""Dynamic client registration (RFC 7591)."""

import re
from contextlib import suppress
from typing import Any

from django.db import IntegrityError

from mcp_oauth.clients import redirects, sealed_ids
from mcp_oauth.clients.metadata import client_fields
from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.models import AuthorizationCode, Client, Token, atomic
from mcp_oauth.models.client import SEAL
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings.secrecy import quoted_url

_SHORTEST_TOKEN = 20


def register(raw: object, address: str) -> dict[str, Any]:
    config = get_config()
    if not config.dynamic_registration:
        raise Refusal(Reason.REGISTRATION_CLOSED)
    fields = _within_redirect_hosts(client_fields(raw, is_document=False))
    _count(address)
    _refuse_our_secrets(fields)
    client = Client(registration_source=Client.RegistrationSource.DCR, **fields)
    secret = client.generate_secret() if client.uses_secret else None
    # The host may choose the toolkit's generator, whose ids must not pass for sealed ones.
    client.client_id = sealed_ids.id_for(client) or client.client_id.replace(SEAL, "-")
    store_new(client, "self_registered", address)
    described = {
        **client.metadata,
        "client_id": client.client_id,
        "client_id_issued_at": int(client.created.timestamp()),
        "client_name": client.name,
        "grant_types": [name for name in client.grant_types if name in config.grant_types],
        "token_endpoint_auth_method": client.auth_method,
        "jwks": client.jwks,
        "jwks_uri": client.jwks_uri,
    }
    response = {name: value for name, value in described.items() if value}
    response["redirect_uris"] = client.redirect_uris.split()
    response["response_types"] = ["code"] if "authorization_code" in client.grant_types else []
    if secret:
        response |= {"client_secret": secret, "client_secret_expires_at": 0}
    return response


def restore(client_id: str, address: str) -> bool:
    """Store a reaped registration again. False unless this is the id of one."""
    if not (get_config().dynamic_registration and (client := sealed_ids.reaped_client(client_id))):
        return False
    _count(address)
    with suppress(IntegrityError), atomic():  # Another worker was quicker.
        store_new(client, "registration_restored", address)
        if sealed_ids.was_deleted(client_id):  # Since we looked, after another had restored it.
            raise Refusal(Reason.UNKNOWN_CLIENT)
    return True


def _count(address: str) -> None:
    Limit("registrations", get_config().registrations_per_hour, 3600).spend(address)


def _within_redirect_hosts(fields: dict[str, Any]) -> dict[str, Any]:
    """Some clients list a URI for each way that they can run, so the allowed ones are kept."""
    config, listed = get_config(), fields["redirect_uris"].split()
    if "*" in config.redirect_hosts:
        return fields
    kept = [uri for uri in listed if redirects.is_allowed_host(uri)]
    grants = [name for name in fields["grant_types"] if name != DEVICE_CODE]
    if "authorization_code" in grants and not kept:
        raise Refusal(Reason.REDIRECT_HOST_NOT_ALLOWED, quoted_url(listed[0]))
    if not {"authorization_code", JWT_BEARER}.intersection(grants, config.grant_types):
        raise Refusal(Reason.BAD_METADATA, "grant_types: Devices cannot register themselves here.")
    return {**fields, "redirect_uris": " ".join(kept), "grant_types": grants}


def _refuse_our_secrets(fields: dict[str, Any]) -> None:
    """What a client says of itself is stored as it is, so it must hold no token or code."""
    text = " ".join([fields["name"], fields["redirect_uris"], *fields["metadata"].values()])
    words = {*text.split(), *re.findall(r"[\w.-]+", text)}
    digests = [digest(word) for word in words if len(word) >= _SHORTEST_TOKEN]
    if digests and (
        Token.objects.filter(token_checksum__in=digests).exists()
        or AuthorizationCode.objects.filter(code__in=digests).exists()
    ):
        raise Refusal(Reason.BAD_METADATA, "It holds a token or a code.")


def store_new(client: Client, reason: str, address: str = "") -> None:
    with atomic():
        client.save(force_insert=True)
        audit.record(
            audit.Kind.REGISTRATION,
            reason,
            client.name,
            client_id=client.client_id,
            address=address,
        )
