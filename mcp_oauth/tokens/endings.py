"""Has access been ended? The record that revocations write and beginnings read."""

from collections.abc import Collection
from datetime import datetime, timedelta

from django.db.models import Max, Q
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models import Revocation, TokenFamily
from mcp_oauth.permissions.context import matches

_TICK = timedelta(microseconds=1)
_MOST_SKEW = timedelta(minutes=1)


def now() -> datetime:
    """The time, but after every revocation so far, though another machine's clock dated it."""
    clock = timezone.now()
    ahead = Revocation.objects.filter(at__range=(clock, clock + _MOST_SKEW))
    latest: datetime | None = ahead.aggregate(latest=Max("at"))["latest"]
    return latest + _TICK if latest else clock


def record(ending: Revocation) -> None:
    """Store it, in place of any earlier one that says the same."""
    ending.at = now()
    if ending.context is None:
        columns = ("user_id", "client_id", "resource", "issuer")
        same = {name: getattr(ending, name) for name in columns}
        Revocation.objects.filter(context__isnull=True, **same).delete()
    ending.save(force_insert=True)


def names(ending: Revocation, family: TokenFamily) -> bool:
    """Whether it matches this family, which need not be stored."""
    is_vouched = family.grant == TokenFamily.Grant.IDENTITY_ASSERTION
    return (
        ending.user_id in (None, family.user_id)
        and ending.client_id in ("", family.client and family.client.client_id)
        and ending.issuer in ("", is_vouched and family.name)
        and (not ending.resource or get_config().is_among(family.resource, [ending.resource]))
        and matches(family.context, ending.context or {})
    )


class Endings:
    """The revocations since some moment that could concern some families, read in one query."""

    def __init__(self, families: Collection[TokenFamily], since: datetime) -> None:
        users = {each.user_id for each in families}
        rows = Revocation.objects.filter(Q(user=None) | Q(user__in=users), at__gte=since)
        if not any(each.context for each in families):
            rows = rows.filter(context__isnull=True)
        self._rows = list(rows)

    def have_ended(self, family: TokenFamily, since: datetime) -> bool:
        return any(each.at >= since and names(each, family) for each in self._rows)


def has_ended(family: TokenFamily, since: datetime) -> bool:
    return Endings([family], since).have_ended(family, since)
