"""What the operator asked of an import, and why something may be left out of it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum
from itertools import islice
from typing import TypeVar

from mcp_oauth.conf import Resource

T = TypeVar("T")
BATCH_SIZE = 500


@dataclass(frozen=True)
class Plan:
    resource: Resource
    scope_map: Mapping[str, Sequence[str]]
    is_dry_run: bool

    def translate(self, theirs: Iterable[str]) -> list[str]:
        """A scope keeps its name unless the operator maps it. No default is ever filled in."""
        ours = {name for each in theirs for name in self.scope_map.get(each, [each])}
        return [name for name in self.resource.scopes if name in ours]


class Skip(Enum):
    ALREADY = "already imported"
    MOVED_ON = "refreshed, revoked or deleted here since an earlier import"
    ENDED_HERE = "it began, or may have begun, before a revocation or password change here"
    FORKED = "another live token of the same DOT family is imported"
    UNTRACEABLE = "rotated in DOT since the first import, from a token that cannot be traced"
    REVOKED = "revoked or rotated in DOT"
    EXPIRED = "expired"
    ORPHANED = "a refresh token whose access token is gone, which DOT refuses too"
    DAMAGED = "its checksum is missing, or its user or application does not fit"
    INACTIVE = "its user is inactive"
    OTHER_RESOURCE = "DOT limits it to another resource"
    NOT_PERMITTED = "CAN_AUTHORIZE refuses it; an imported connection has no context"
    NO_SCOPE = "none of its scopes can be granted here (see --map-scope)"


class Unfit(Exception):
    """An application that cannot be imported. The message says why."""


class CutOff(Unfit):
    """An application that DOT itself no longer serves."""


def batches(items: Iterable[T]) -> Iterator[list[T]]:
    remaining = iter(items)
    while batch := list(islice(remaining, BATCH_SIZE)):
        yield batch
