"""A client's public keys. A stranger may have chosen their URL."""

from mcp_oauth.clients import fetching
from mcp_oauth.clients.metadata import MAX_KEYS
from mcp_oauth.conf import get_config
from mcp_oauth.keys.key_sets import KeySet, PublishedKeys
from mcp_oauth.keys.public_keys import usable_keys
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings.secrecy import quoted_url

_UNKNOWN_KID = Limit("refetches for an unknown kid", 1, 60)


def is_stranger(client: Client) -> bool:
    """Whether anyone at all could be behind it: no user or operator has vouched for it."""
    return not (client.authorized_at or client.is_operator_made)


def keys_of(client: Client, address: str) -> KeySet | PublishedKeys:
    if not client.jwks_uri:
        return KeySet(client.jwks.get("keys", ()))
    if (pinned := get_config().pinned_documents.get(client.jwks_uri)) is not None:
        return KeySet(usable_keys(pinned)["keys"])
    return _AtItsUrl(client, fetching.Visitor(address, is_stranger=is_stranger(client)))


class _AtItsUrl(PublishedKeys):
    """The copy is on the client's row, so all workers share it and it goes with the client."""

    def __init__(self, client: Client, visitor: fetching.Visitor) -> None:
        copy = KeySet(client.jwks.get("keys", ()), client.jwks_expires_at)
        super().__init__(copy, grace=fetching.LAST_GOOD_COPY, most_keys=MAX_KEYS)
        self._client, self._visitor = client, visitor

    def renew(self, *, can_do_without: bool) -> None:
        client, url = self._client, self._client.jwks_uri
        if self.copy.is_fresh() and not _UNKNOWN_KID.take(client.client_id):
            return
        if self._visitor.is_stranger:
            fetching.charge(self._visitor)
        jwks, fresh_until = fetching.fetch(url, self._visitor, client.client_id)
        try:
            self.accept(jwks, fresh_until)
        except ValueError as error:
            raise Refusal(Reason.BAD_ASSERTION, f"{quoted_url(url)}: {error}") from None
        finally:
            Client.objects.filter(pk=client.pk, jwks_uri=url).update(
                jwks={"keys": self.copy.keys} if self.copy.keys else {},
                jwks_expires_at=self.copy.fresh_until,
            )
