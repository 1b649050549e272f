"""Public: listing and ending connections from the site's own code."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import Any
from uuid import UUID

from django.core import signing

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, Ending, TokenFamily
from mcp_oauth.tokens.selection import ANY, Position, Selection

__all__ = ["Connection", "list_connections", "revoke_connections"]

LARGEST_PAGE = 1000
_SALT = "mcp_oauth.connections"


@dataclass(frozen=True)
class Connection:
    """It holds no token. Most clients choose their own `client_name`."""

    id: UUID
    user_id: Any
    username: str | None
    client_id: str
    client_name: str
    resource: str
    scopes: list[str]
    context: dict[str, Any]
    grant: str
    status: str
    created: datetime
    last_used_at: datetime | None
    expires_at: datetime | None
    verified: bool = False  # Whether `client_name` is from VERIFIED_CLIENTS.


class Page(list[Connection]):
    """Give `next` as `after` for the page that follows. It is None on the last."""

    def __init__(self, connections: Iterable[Connection], next: str | None) -> None:
        super().__init__(connections)
        self.next = next


def list_connections(
    *,
    user: Any = ANY,
    client: Client | str = ANY,
    resource: str = ANY,
    context: Mapping[str, Any] = ANY,
    id: UUID | str = ANY,
    after: str | None = None,
    limit: int = 100,
) -> Page:
    """A page of the live connections and API keys that match all that is given, newest first."""
    if not 1 <= limit <= LARGEST_PAGE:
        raise ValueError(f"`limit` is 1 to {LARGEST_PAGE}.")
    selection = Selection.of(user=user, client=client, resource=resource, context=context, id=id)
    return page_of(selection, after, limit)


def page_of(selection: Selection, after: str | None, limit: int) -> Page:
    found = selection.newest_first(limit + 1, _position(after) if after else None)
    families = list(islice(found, limit + 1))
    following = _cursor(families[limit - 1]) if len(families) > limit else None
    return Page(map(_describe, families[:limit]), following)


def revoke_connections(
    *,
    user: Any = ANY,
    client: Client | str = ANY,
    resource: str = ANY,
    context: Mapping[str, Any] = ANY,
    id: UUID | str = ANY,
) -> int:
    """End the connections and API keys that match all that is given, and return their number.

    `client` may be a client id, and `resource` a pattern. `context` need only be a part of theirs.
    Without `id`, sign-ins that are under way end too, and are not counted.
    """
    selection = Selection.of(user=user, client=client, resource=resource, context=context, id=id)
    return selection.revoke(Ending.SITE)


def _describe(family: TokenFamily) -> Connection:
    served = get_config().resource(family.resource)
    return Connection(
        id=family.pk,
        user_id=family.user_id,
        username=family.user.get_username() if family.user else None,
        client_id=family.public_client_id,
        client_name=family.shown_name,
        verified=bool(family.verified_name),
        resource=served.url if served else family.resource,
        scopes=family.scopes,
        context=family.context or {},
        grant=family.grant,
        status=family.standing.value,
        created=family.created,
        last_used_at=family.last_used_at,
        expires_at=family.expires_at,
    )


def _cursor(last: TokenFamily) -> str:
    """Signed, so that no time that a visitor makes up reaches the database."""
    return signing.Signer(salt=_SALT).sign_object([last.created.isoformat(), str(last.pk)])


def _position(cursor: str) -> Position:
    try:
        created, pk = signing.Signer(salt=_SALT).unsign_object(cursor)
    except (signing.BadSignature, UnicodeError):
        raise ValueError("`after` is not the `next` of a page.") from None
    return datetime.fromisoformat(created), UUID(pk)
