"""A party's set of public keys, and when the set is fetched again."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from threading import Lock

from django.utils import timezone

from mcp_oauth.host import runtime
from mcp_oauth.keys.public_keys import Key, usable_keys
from mcp_oauth.refusals.errors import Refusal


@dataclass(frozen=True)
class KeySet:
    keys: Sequence[Key] = ()
    fresh_until: datetime | None = None

    def named(self, kid: object) -> list[Key]:
        """A kid is only a hint, so where either side gives none the signature decides."""
        return [key for key in self.keys if kid is None or key.get("kid", kid) == kid]

    def knows(self, kid: object) -> bool:
        return any(kid in (None, key.get("kid")) for key in self.keys)

    def is_fresh(self, grace: timedelta = timedelta()) -> bool:
        return self.fresh_until is not None and timezone.now() < self.fresh_until + grace


class PublishedKeys(ABC):
    """Keys at a URL. A subclass says how they are fetched, how often, and where the copy is kept.

    The copy is renewed when it is stale or lacks the key in question. While that fails it stands
    in, for `grace` after it went stale. Whatever the owner does publish replaces it, even nothing.
    """

    def __init__(self, copy: KeySet, *, grace: timedelta, most_keys: int | None) -> None:
        self.copy = copy
        self._grace = grace
        self._most_keys = most_keys

    def named(self, kid: object) -> list[Key]:
        """Raises Refusal when the keys cannot be had."""
        if not (self.copy.is_fresh() and self.copy.knows(kid)):
            try:
                self.renew(can_do_without=bool(self._at_hand(kid)))
            except Refusal:
                if not self._at_hand(kid):
                    raise
        return self._at_hand(kid)

    @abstractmethod
    def renew(self, *, can_do_without: bool) -> None:
        """Fetch the set and `accept` it, unless it is too soon. Anyone can name an unknown key."""

    def accept(self, jwks: object, fresh_until: datetime) -> None:
        """Raises ValueError for a set that is of no use."""
        keys: list[Key] = []
        try:
            keys = usable_keys(jwks, self._most_keys)["keys"]
        finally:
            self.copy = KeySet(keys, fresh_until)

    def _at_hand(self, kid: object) -> list[Key]:
        copy = self.copy
        return copy.named(kid) if copy.is_fresh(self._grace) else []


class ConfiguredKeys(PublishedKeys):
    """At a URL that the operator chose, which may be private. Each process keeps a copy.

    `download` raises OSError or ValueError, and `outage` words that for the client.
    """

    def __init__(
        self,
        download: Callable[[], object],
        outage: Callable[[str], Refusal],
        *,
        fresh_for: timedelta,
        grace: timedelta,
        between_fetches: timedelta,
    ) -> None:
        super().__init__(KeySet(), grace=grace, most_keys=None)
        self._download, self._outage = download, outage
        self._fresh_for, self._between_fetches = fresh_for, between_fetches
        self._fetching = Lock()
        self._tried_at: datetime | None = None
        self._problem = ""

    def renew(self, *, can_do_without: bool) -> None:
        if can_do_without and self._fetching.locked():
            return
        runtime.release_connections(pooled_only=True)
        last = self._tried_at
        is_due = last is None or timezone.now() >= last + self._between_fetches
        with self._fetching:
            if is_due and self._tried_at is last:  # Or another request has fetched meanwhile.
                self._problem = self._fetch()
                self._tried_at = timezone.now()
            if self._problem:
                raise self._outage(self._problem)

    def _fetch(self) -> str:
        try:
            self.accept(self._download(), timezone.now() + self._fresh_for)
        except (OSError, ValueError, RecursionError) as error:
            return str(error) or "It was too slow."
        return ""
