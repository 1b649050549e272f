"""Deleting what can no longer matter, in short transactions."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

from django.db import OperationalError, connections
from django.db.models import BooleanField, F, Func, Q, QuerySet, Subquery
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.keys import rotation
from mcp_oauth.models import (
    AuditEvent,
    AuthorizationCode,
    Client,
    Counter,
    DeviceCode,
    Revocation,
    SeenAssertion,
    Token,
    TokenFamily,
    ToolCall,
    UpstreamLogin,
    UpstreamSession,
    atomic,
    database,
)
from mcp_oauth.models.client import SEAL, UNUSED_LIFETIME
from mcp_oauth.models.revocation import LONGEST_UNDER_WAY
from mcp_oauth.tokens.earlier_releases import REVOKED_WITHOUT_RECORD

# Of unused registrations whose ids do not hold them, so many are kept for so long.
MOST_UNSEALED, UNSEALED_LIFETIME = 10_000, timedelta(days=365)
# A client that was reaped would lose what an operator set here.
_AS_IT_CAME = Q(
    allowed_resources=[],
    allowed_scopes=[],
    access_token_seconds=None,
    family_seconds=None,
    refresh_grace_seconds=None,
    refresh_reuse="",
    sliding_expiry=None,
    tool_challenges=None,
    reusable_refresh_token=False,
)
_ATTEMPTS = 4


@dataclass(frozen=True)
class Heap:
    label: str
    rows: QuerySet[Any]


def heaps() -> Iterator[Heap]:
    config, now = get_config(), timezone.now()
    long_ago = now - timedelta(seconds=config.retention_seconds)
    expired = Token.objects.filter(expires__lte=now).order_by("expires")
    in_grace = Q(used_at__gt=now - _longest_grace())
    dead = Q(revoked_at=None, expires_at__lte=now) | Q(revoked_at__lte=long_ago)
    # Such a family is the only trace of its revocation.
    still_matters = REVOKED_WITHOUT_RECORD & Q(revoked_at__gt=now - LONGEST_UNDER_WAY)
    unclaimed = UpstreamSession.objects.filter(
        family=None, created__lte=now - timedelta(seconds=config.code_seconds + 60)
    )
    yield Heap("codes", AuthorizationCode.objects.filter(expires__lte=now))
    yield Heap("device codes", DeviceCode.objects.filter(expires__lte=now))
    yield Heap("access tokens", expired.filter(kind__in=["", Token.Kind.ACCESS]))
    yield Heap("refresh tokens", expired.filter(kind=Token.Kind.REFRESH).exclude(in_grace))
    yield Heap("API keys", expired.filter(kind=Token.Kind.API_KEY))
    yield Heap("upstream sessions", UpstreamSession.objects.idle() | unclaimed)
    yield Heap("upstream sign-ins", UpstreamLogin.objects.filter(expires__lte=now))
    yield Heap("families", TokenFamily.objects.filter(dead).exclude(still_matters))
    yield Heap("clients", _unused_clients(now))
    yield Heap("signing keys", rotation.finished())
    yield Heap("events", AuditEvent.objects.filter(created__lte=long_ago))
    yield Heap("tool calls", ToolCall.objects.filter(created__lte=long_ago))
    yield Heap("revocations", Revocation.objects.spent())
    yield Heap("assertions", SeenAssertion.objects.filter(seen_at__lte=now - LONGEST_UNDER_WAY))
    yield Heap("rate limit counters", Counter.objects.filter(expires__lte=now))


def _unused_clients(now: datetime) -> QuerySet[Client]:
    """A document is fetched again, and most registrations come back from their own ids."""
    is_registered = Q(registration_source=Client.RegistrationSource.DCR)
    unused = Client.objects.filter(
        _AS_IT_CAME,
        authorized_at=None,
        created__lte=now - UNUSED_LIFETIME,
        disabled=False,
    ).exclude(registration_source=Client.RegistrationSource.MANUAL)
    unsealed = is_registered & ~Q(client_id__contains=SEAL)
    newest = unused.filter(unsealed).order_by("-pk").values_list("pk", flat=True)
    last_to_go = newest[MOST_UNSEALED:].first() or 0
    return unused.exclude(unsealed & Q(pk__gt=last_to_go, created__gt=now - UNSEALED_LIFETIME))


def _longest_grace() -> timedelta:
    policies = Client.objects.values("refresh_reuse", "refresh_grace_seconds").distinct()
    return max((Client(**policy).grace for policy in policies), default=timedelta())


def reap(heap: Heap, batch_size: int) -> Iterator[int]:
    """Delete the heap, yielding the size of each batch."""
    while deleted := _with_retries(heap.rows, batch_size):
        yield deleted


def _with_retries(rows: QuerySet[Any], batch_size: int) -> int:
    for attempt in range(1, _ATTEMPTS):
        try:
            return _delete_batch(rows, batch_size)
        except OperationalError:  # We were the one to give way over a lock.
            time.sleep(0.1 * attempt)
    return _delete_batch(rows, batch_size)


class _InArray(Func):
    """With IN, PostgreSQL may run a locking subquery again for each row, past its LIMIT."""

    template, arg_joiner = "%(expressions)s)", " = ANY(ARRAY"
    output_field = BooleanField()


def _delete_batch(rows: QuerySet[Any], batch_size: int) -> int:
    model, batch = rows.model, rows.values_list("pk", flat=True)[:batch_size]
    has_dependants = bool(model._meta.related_objects)
    if connections[database()].vendor == "postgresql" and not has_dependants:
        # One statement, which waits for nobody.
        chosen = Subquery(batch.select_for_update(skip_locked=True))
        doomed = model._default_manager.filter(_InArray("pk", chosen))
    else:
        # The condition is asked again: a row may have come back into use since it was chosen.
        doomed = rows.filter(pk__in=list(batch)).order_by()
    with atomic():
        if has_dependants:  # Django will read before it deletes, so hold the rows still.
            doomed.update(created=F("created"))
        return int(doomed.delete()[1].get(model._meta.label, 0))
