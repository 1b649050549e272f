"""From a client_id to a client that may be served."""

from contextlib import suppress

from django.db import IntegrityError

from mcp_oauth.clients import documents, fetching
from mcp_oauth.clients.registration import restore, store_new
from mcp_oauth.conf import TrustedIssuer, get_config
from mcp_oauth.models import AuditEvent, Client
from mcp_oauth.models.orm import Param, PreparedSelect
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import derived_secrets
from mcp_oauth.strings.secrecy import quoted_url

_find = PreparedSelect(lambda: Client.objects.filter(client_id=Param("client_id")))


def known_client(
    client_id: str, address: str, *, may_be_new: bool = False, at_hand: Client | None = None
) -> Client:
    """For the back channel, where few grants serve a document that nobody has authorized.

    `at_hand` is a client that this request has read already. If it is the one, it saves a query.
    """
    client = _enabled(client_id, at_hand) or _restored(client_id, address)
    if client is None or (client.is_document and client.authorized_at is None):
        if may_be_new:
            return visiting_client(client_id, address)
        raise Refusal(Reason.UNKNOWN_CLIENT)
    if client.is_document:
        return documents.up_to_date(client_id, client, fetching.Visitor(address))
    return client


def first_known(client_ids: list[str]) -> str:
    """Of the ways to read an id, the first that is a client's, or failing that the first."""
    if len(client_ids) == 1:
        return client_ids[0]
    return next((each for each in client_ids if _find(client_id=each)), client_ids[0])


def visiting_client(client_id: str, address: str, user_id: object = None) -> Client:
    """For where a metadata document may be met for the first time."""
    client = _enabled(client_id) or _restored(client_id, address)
    if client and not client.is_document:
        return client
    if not documents.is_document_url(client_id):
        rule = "A document's URL has a path, no dot segments and up to 255 characters."
        raise Refusal(Reason.UNKNOWN_CLIENT, rule if client_id.startswith("https://") else "")
    documents.check_allowed(client_id)
    is_in_use = bool(client and client.authorized_at)
    visitor = fetching.Visitor(address, user_id, is_stranger=user_id is None and not is_in_use)
    is_settled = is_in_use or (client and fetching.is_fresh(client.cimd_expires_at))
    if not is_settled and client_id not in get_config().pinned_documents:
        try:
            fetching.charge(visitor)
        except Refusal:
            # Or other strangers could cut off a device that is waiting for its user.
            if client and visitor.is_stranger and fetching.may_stand_in(client.cimd_expires_at):
                return client
            raise
    return documents.up_to_date(client_id, client, visitor)


def ensure_workload_client(issuer: TrustedIssuer) -> None:
    """A workload has no client of its own, and a family needs one to be seen and managed."""
    if _find(client_id=issuer.own_client_id) is None:
        client = Client(
            client_id=issuer.own_client_id,
            name=issuer.name,
            auth_method=Client.AuthMethod.NONE,
            grant_types=[],
        )
        with suppress(IntegrityError):  # Another worker was quicker.
            store_new(client, "workload_seen")


def is_stored(client_id: str) -> bool:
    return _find(client_id=client_id) is not None


def for_the_record(claimed: str) -> str:
    """What may be stored of a client_id. One that we never knew could be a misplaced secret."""
    registrations = AuditEvent.objects.filter(client_id=claimed).exclude(
        kind=AuditEvent.Kind.REFUSAL
    )
    if is_stored(claimed) or registrations.exists():
        return claimed
    if documents.is_document_url(claimed):
        return quoted_url(claimed)
    return f"unknown:{derived_secrets(f'client id:{claimed}')[0][:8]}"


def _enabled(client_id: str, at_hand: Client | None = None) -> Client | None:
    client = at_hand if at_hand and at_hand.client_id == client_id else _find(client_id=client_id)
    if client and client.disabled:
        raise Refusal(Reason.CLIENT_DISABLED)
    return client


def _restored(client_id: str, address: str) -> Client | None:
    return _enabled(client_id) if restore(client_id, address) else None
