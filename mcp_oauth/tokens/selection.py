"""The connections that a site's filters name, to be listed or ended."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Self
from uuid import UUID

from django.contrib.auth import get_user_model
from django.db.models import Model, Q

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, Revocation, TokenFamily
from mcp_oauth.models.family import API_KEY_PREFIX, FamilyQuerySet
from mcp_oauth.models.users import User, key_of
from mcp_oauth.permissions.context import as_context
from mcp_oauth.tokens import endings, narrowing
from mcp_oauth.tokens.revocation import NO_FILTER, revoke_family, revoke_matching

# None is an error, so that a variable that is empty by mistake never stands for everybody.
ANY: Any = object()
_LONGEST_NAME = 255
Position = tuple[datetime, UUID]


@dataclass(frozen=True)
class Selection:
    named: Revocation  # Not stored, unless they are revoked.
    id: UUID | None
    is_possible: bool  # False if nothing can have such a name or id.
    resources: Collection[str] | None = None  # As they are stored.

    @classmethod
    def of(
        cls,
        *,
        user: Any = ANY,
        client: Client | str = ANY,
        resource: str = ANY,
        context: Mapping[str, Any] = ANY,
        id: UUID | str = ANY,
    ) -> Self:
        client = client.client_id if isinstance(client, Client) else client
        if any(each in (None, "", {}) for each in (user, client, resource, context, id)):
            raise ValueError(NO_FILTER)
        named = Revocation()
        if user is not ANY:
            named.user_id = _key_of(user)
        ids = [] if id is ANY else [str(id)]
        if client is not ANY and client.startswith(API_KEY_PREFIX):
            ids.append(client.removeprefix(API_KEY_PREFIX))
        elif client is not ANY:
            named.client_id = client
        if resource is not ANY:
            served = get_config().resource_or_pattern(resource)
            named.resource = served.url if served else resource
        if context is not ANY:
            named.context = as_context(context)
        try:
            families = set(map(UUID, ids))
        except ValueError:
            return cls(named, None, is_possible=False)
        names = (named.client_id, named.resource)
        are_names = all(len(each) <= _LONGEST_NAME and each.isprintable() for each in names)
        return cls(named, min(families, default=None), is_possible=are_names and len(families) < 2)

    @classmethod
    def own(cls, user: User, id: UUID | str = ANY) -> Self:
        """What a user sees on this issuer's host, which shows nothing of another customer's."""
        config, all_theirs = get_config(), cls.of(user=user, id=id)
        if not config.issuers.placeholder:
            return all_theirs
        urls = all_theirs.candidates().values_list("resource", flat=True).distinct()
        return replace(all_theirs, resources=list(filter(config.is_issued_here, urls)))

    def newest_first(self, batch_size: int, after: Position | None = None) -> Iterator[TokenFamily]:
        """Those that are live, with their users and clients."""
        rows = self.candidates().live().order_by("-created", "-pk")
        while True:
            rest = rows.filter(_older_than(after)) if after else rows
            batch = list(rest.select_related("user", "client")[:batch_size])
            yield from (each for each in batch if endings.names(self.named, each))
            if len(batch) < batch_size:
                return
            after = batch[-1].created, batch[-1].pk

    def revoke(self, reason: str, detail: str = "") -> int:
        if not self.is_possible:
            return 0
        if self.id is None:
            self.named.reason = reason
            return revoke_matching(self.named, detail)
        family = self.candidates().select_related("client").first()
        is_named = family is not None and endings.names(self.named, family)
        return int(is_named and revoke_family(self.id, reason, detail) is not None)

    def candidates(self) -> FamilyQuerySet:
        if not self.is_possible:
            return TokenFamily.objects.none()
        rows = TokenFamily.objects.filter(narrowing.families(self.named))
        if self.resources is not None:
            rows = rows.filter(resource__in=self.resources)
        return rows.filter(pk=self.id) if self.id else rows


def _older_than(position: Position) -> Q:
    created, pk = position
    return Q(created__lte=created) & (Q(created__lt=created) | Q(pk__lt=pk))


def _key_of(user: Any) -> Any:
    """Never None, which would stand for everybody."""
    is_user = isinstance(user, get_user_model())
    key = key_of(user) if is_user else getattr(user, "pk", user)
    if key is None or (isinstance(user, Model) and not is_user):
        raise ValueError("Give a saved user, or the key of one.")
    return key
