"""Counters that all workers share, for rate limits, single use and short memory."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from django.db import IntegrityError
from django.db.models import F
from django.utils import timezone

from mcp_oauth.models import Counter, atomic
from mcp_oauth.models.orm import Param, PreparedSelect
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest

_find = PreparedSelect(lambda: Counter.objects.filter(key=Param("key")))


@dataclass(frozen=True)
class Memo:
    """Remembers for `seconds` that something happened."""

    name: str
    seconds: float

    def note(self, *subject: str) -> None:
        key, expires = _key(self.name, subject), timezone.now() + timedelta(seconds=self.seconds)
        if not Counter.objects.filter(key=key).update(expires=expires):
            Counter.objects.bulk_create([Counter(key, 1, expires)], ignore_conflicts=True)

    def when(self, *subject: str) -> datetime | None:
        counter = _find(key=_key(self.name, subject))
        return counter.expires - timedelta(seconds=self.seconds) if counter else None

    def noted(self, *subject: str, among: Iterable[str]) -> set[str]:
        """Those of `among` that were noted as the last part of the subject."""
        by_key = {_key(self.name, (*subject, last)): last for last in among}
        live = Counter.objects.filter(key__in=by_key, expires__gt=timezone.now())
        return {by_key[key] for key in live.values_list("key", flat=True)}


@dataclass(frozen=True)
class Limit:
    """At most `count` times in a window of `seconds` that opens at the first."""

    name: str
    count: float
    seconds: float

    def take(self, *subject: str, uses: int = 1) -> bool:
        """Count them. False, and nothing counted, when not so many are left."""
        if uses > math.ceil(self.count):
            return False
        now, more = timezone.now(), F("count") + uses
        row = Counter.objects.filter(key=self._key(subject))
        with_room = row.filter(expires__gt=now, count__lt=self.count - uses + 1)
        if with_room.update(count=more):
            return True
        if row.filter(expires__lte=now).update(count=uses, expires=self._end(now)):
            return True
        if _find(key=self._key(subject)) is None:
            with suppress(IntegrityError), atomic():
                Counter.objects.create(key=self._key(subject), count=uses, expires=self._end(now))
                return True
        return bool(with_room.update(count=more))

    def spend(self, *subject: str) -> None:
        """Count one use, or refuse the request."""
        if not self.take(*subject):
            raise self._refusal(self.wait(*subject))

    def give_back(self, *subject: str, uses: int = 1) -> None:
        """Undo a use. Spending first holds the limit against requests that arrive together."""
        row = Counter.objects.filter(key=self._key(subject), count__gte=uses)
        row.update(count=F("count") - uses)

    def strike(self, *subject: str) -> None:
        """Count a failure. The last one allowed starts a whole window of cooldown."""
        self.spend(*subject)
        full = Counter.objects.filter(key=self._key(subject), count__gte=self.count)
        full.update(expires=self._end(timezone.now()))

    def check(self, *subject: str) -> None:
        if seconds := self.wait(*subject):
            raise self._refusal(seconds)

    def wait(self, *subject: str, uses: int = 1) -> int:
        """Seconds until there is room again; 0 if there is now."""
        counter = _find(key=self._key(subject))
        if counter is None or counter.count + uses - 1 < self.count:
            return 0
        return max(0, math.ceil((counter.expires - timezone.now()).total_seconds()))

    def _key(self, subject: tuple[str, ...]) -> str:
        return _key(self.name, subject)

    def _end(self, now: datetime) -> datetime:
        return now + timedelta(seconds=self.seconds)

    def _refusal(self, seconds: int) -> Refusal:
        return Refusal(Reason.RATE_LIMITED, f"Limit: {self.name}.", retry_after=seconds or 1)


def _key(name: str, subject: tuple[str, ...]) -> str:
    return digest(repr((name, *subject)))
