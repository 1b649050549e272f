"""Client ID metadata documents: the client's id is the URL of its own description."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any
from urllib.parse import unquote

from django.db import IntegrityError
from django.http.request import validate_host
from django.utils import timezone

from mcp_oauth.clients import fetching
from mcp_oauth.clients.metadata import client_fields
from mcp_oauth.clients.registration import store_new
from mcp_oauth.conf import get_config
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url


def is_document_url(client_id: str) -> bool:
    parts = uris.split(client_id)
    if parts is None or not client_id.startswith("https://") or len(client_id) > 255:
        return False
    return bool(parts.path.strip("/")) and not {".", ".."} & set(unquote(parts.path).split("/"))


def are_advertised() -> bool:
    """A client that is told so does not register, so there must be a way to get its document."""
    config = get_config()
    pins = config.pinned_documents.values()
    has_pins = any(isinstance(each, Mapping) and "client_id" in each for each in pins)
    return config.metadata_documents and (has_pins or fetching.is_possible())


def check_allowed(url: str) -> None:
    config, parts = get_config(), uris.split(url)
    host = (parts and parts.hostname) or ""
    allowed = config.metadata_documents and validate_host(host, config.metadata_document_hosts)
    if not allowed and url not in config.pinned_documents:
        raise Refusal(Reason.DOCUMENT_NOT_ALLOWED, quoted_url(url))


def up_to_date(url: str, stored: Client | None, visitor: fetching.Visitor) -> Client:
    """The client as its document describes it now, or failing that, not too long ago."""
    check_allowed(url)
    if (pinned := get_config().pinned_documents.get(url)) is not None:
        # Stored as stale, so that it is fetched as soon as the pin is gone.
        expires = (stored and stored.cimd_expires_at) or timezone.now()
        return _store(url, stored, read_pinned(url, pinned), min(expires, timezone.now()))
    if stored and fetching.is_fresh(stored.cimd_expires_at):
        return stored
    try:
        document, expires = fetching.fetch(url, visitor, client_id=url)
    except Refusal:
        if stored and fetching.may_stand_in(stored.cimd_expires_at):
            return stored
        raise
    try:
        return _store(url, stored, read(url, document), expires)
    except Refusal:
        # Its owner has spoken, so the old copy may not stand in any more.
        Client.objects.filter(client_id=url).update(cimd_expires_at=None)
        raise


def read(url: str, document: object) -> dict[str, Any]:
    if not isinstance(document, Mapping) or document.get("client_id") != url:
        raise Refusal(Reason.DOCUMENT_INVALID, "Its client_id is not its URL.")
    if any(
        document.get(name) is not None for name in ("client_secret", "client_secret_expires_at")
    ):
        raise Refusal(Reason.DOCUMENT_INVALID, "It holds a client_secret, or its expiry.")
    if "client_secret" in str(document.get("token_endpoint_auth_method")).lower():
        raise Refusal(Reason.DOCUMENT_INVALID, "Its token_endpoint_auth_method needs a secret.")
    try:
        return client_fields(document, is_document=True)
    except Refusal as refusal:
        raise Refusal(Reason.DOCUMENT_INVALID, refusal.detail) from None


def read_pinned(url: str, document: object) -> dict[str, Any]:
    """Keys that the operator has pasted into a pinned copy stand in for its jwks_uri."""
    if isinstance(document, Mapping) and document.get("jwks"):
        document = {**document, "jwks_uri": None}
    return read(url, document)


def _store(url: str, stored: Client | None, fields: dict[str, Any], expires: datetime) -> Client:
    fields["cimd_expires_at"] = expires
    if stored is None:
        client = Client(client_id=url, registration_source=Client.RegistrationSource.CIMD, **fields)
        try:
            store_new(client, "document_seen")
        except IntegrityError:  # Another worker saw it at the same moment.
            return Client.objects.get(client_id=url)
        return client
    if fields["jwks_uri"] != stored.jwks_uri:
        fields = {"jwks": {}, "jwks_expires_at": None, **fields}
    changed = {name: value for name, value in fields.items() if getattr(stored, name) != value}
    if changed:
        for name, value in changed.items():
            setattr(stored, name, value)
        Client.objects.filter(pk=stored.pk).update(**changed)
    return stored
