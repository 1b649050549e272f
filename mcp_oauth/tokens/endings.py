"""Has access been ended? The record that revocations write and beginnings read."""

from collections.abc import Collection
from copy import copy
from datetime import UTC, datetime, timedelta

from django.db.models import Max, Q, QuerySet
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models import Revocation, TokenFamily
from mcp_oauth.models.revocation import ANY_ISSUER
from mcp_oauth.models.users import as_stored
from mcp_oauth.permissions.context import matches

_TICK = timedelta(microseconds=1)
_MOST_SKEW = timedelta(minutes=1)
_CLOCKS_GO_BACK = timedelta(hours=1)


def now() -> datetime:
    """The time, but after every revocation so far, though another machine's clock dated it."""
    clock = timezone.now()
    ahead = Revocation.objects.filter(at__range=(clock, clock + _MOST_SKEW))
    latest: datetime | None = ahead.aggregate(latest=Max("at"))["latest"]
    return latest + _TICK if latest else clock


def record(ending: Revocation) -> None:
    """Store it as of now, in place of any earlier one that says the same."""
    ending.at = now()
    if ending.context is None:
        alike = _alike(ending, ending.resource).filter(context__isnull=True)
        alike.exclude(pk=ending.pk).delete()
    ending.save()


def copy_to(ending: Revocation, resource: str) -> None:
    if not _alike(ending, resource).filter(at=ending.at).exists():
        twin = copy(ending)
        twin.pk, twin.resource = None, resource
        twin.save(force_insert=True)


def _alike(ending: Revocation, resource: str) -> QuerySet[Revocation]:
    same = {name: getattr(ending, name) for name in ("user_id", "client_id", "issuer")}
    return Revocation.objects.filter(resource=resource, **same)


def names(ending: Revocation, family: TokenFamily) -> bool:
    """Whether it matches this family, which need not be stored."""
    return (
        (ending.user_id is None or as_stored(ending.user_id) == as_stored(family.user_id))
        and ending.client_id in ("", family.client and family.client.client_id)
        and ending.issuer in ("", family.issuer, family.issuer and ANY_ISSUER)
        and (not ending.resource or get_config().is_among(family.resource, [ending.resource]))
        and matches(family.context, ending.context or {})
    )


class Endings:
    """The revocations since some moment that could concern some families, read in one query."""

    def __init__(self, families: Collection[TokenFamily], since: datetime) -> None:
        users = {each.user_id for each in families}
        earliest = since if timezone.is_aware(since) else since - _CLOCKS_GO_BACK
        rows = Revocation.objects.filter(Q(user=None) | Q(user__in=users), at__gte=earliest)
        if not any(each.context for each in families):
            rows = rows.filter(context__isnull=True)
        self._rows = list(rows)

    def have_ended(self, family: TokenFamily, since: datetime) -> bool:
        return any(_may_follow(each.at, since) and names(each, family) for each in self._rows)


def has_ended(family: TokenFamily, since: datetime) -> bool:
    return Endings([family], since).have_ended(family, since)


def _may_follow(later: datetime, earlier: datetime) -> bool:
    """Without USE_TZ, an hour comes twice when clocks go back. In doubt, access has ended."""
    return later.replace(fold=1).astimezone(UTC) >= earlier.replace(fold=0).astimezone(UTC)
