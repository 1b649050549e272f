"""Deleting a client, which ends all that it has."""

from mcp_oauth.models import Client, Revocation, atomic
from mcp_oauth.models.revocation import ANY_ISSUER, CLIENT_DELETED
from mcp_oauth.storage import audit
from mcp_oauth.tokens import endings


def remove_client(client: Client, by: str) -> None:
    """Its tokens go with it. The event stays, to say why its users were logged out."""
    with atomic():
        detail = f"{client} was deleted by {by}."
        audit.record(audit.Kind.REVOCATION, CLIENT_DELETED, detail, client_id=client.client_id)
        # Only an assertion could outlive the row, and reach a client that is made anew with this
        # id. While this one goes, its foreign keys stop any family from beginning.
        named = {"client_id": client.client_id, "issuer": ANY_ISSUER}
        endings.record(Revocation(reason=CLIENT_DELETED, **named))
        client.delete()
