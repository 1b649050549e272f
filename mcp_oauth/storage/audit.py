"""The audit trail: each event is a stored row, a log line and a signal."""

import logging
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django import db
from django.db.models import F, Sum
from django.utils import timezone

from mcp_oauth import signals
from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.models import AuditEvent, TokenFamily, atomic, database
from mcp_oauth.models.orm import insert
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest
from mcp_oauth.strings.text import printable

logger = logging.getLogger("mcp_oauth")
Kind = AuditEvent.Kind

ANONYMOUS_ROWS_PER_REASON_AND_HOUR = 10
_SIGNALS = {
    Kind.REGISTRATION.value: signals.client_registered,
    Kind.CONSENT.value: signals.consent_given,
    Kind.ISSUE.value: signals.token_issued,
    Kind.REFRESH.value: signals.token_refreshed,
    Kind.REPLAY.value: signals.replay_detected,
    Kind.REVOCATION.value: signals.token_revoked,
    Kind.KEY.value: signals.key_changed,
    Kind.REFUSAL.value: signals.request_refused,
}


def record(kind: Kind, reason: str, detail: str = "", **about: Any) -> None:
    """Store an event in the current transaction, and announce it if that commits."""
    _store(_event(kind, reason, detail, **about))


def record_for(family: TokenFamily, kind: Kind, reason: str, detail: str = "") -> None:
    _store(event_about(family, kind, reason, detail))


def record_repeatable(family: TokenFamily, kind: Kind, reason: str, detail: str = "") -> None:
    """Like `record_for`, but repeats within the hour are counted in one row."""
    event = event_about(family, kind, reason, detail)
    _tally(event)
    announce_on_commit(event)


def event_about(family: TokenFamily, kind: Kind, reason: str, detail: str = "") -> AuditEvent:
    """Unsaved, for a caller that stores it among other rows and then announces it."""
    about = {"family_id": family.pk, "user_id": family.user_id}
    return _event(kind, reason, detail, client_id=family.public_client_id, **about)


def announce_on_commit(event: AuditEvent) -> None:
    db.transaction.on_commit(lambda: _announce(event), using=database(), robust=True)


def record_refusal(refusal: Refusal, address: str = "") -> None:
    """Never raises: the client is owed its answer even when the database is away."""
    with suppress(db.Error):
        outside_transaction(_tally, _event_for(refusal, address))
    log_refusal(refusal, address)


def log_refusal(refusal: Refusal, address: str = "") -> None:
    level = logging.ERROR if refusal.reason.status >= 500 else logging.INFO
    _announce(_event_for(refusal, address), level)


def recent_refusals(period: timedelta) -> list[AuditEvent]:
    """Unsaved events, one for each reason, the most frequent first."""
    recent = AuditEvent.objects.filter(kind=Kind.REFUSAL, created__gte=timezone.now() - period)
    totals = recent.values_list("reason").annotate(total=Sum("count")).order_by("-total")
    return [AuditEvent(reason=reason, count=total) for reason, total in totals]


def last_reaping() -> tuple[AuditEvent | None, bool]:
    """The reaper's last report, and whether the next is overdue."""
    event = AuditEvent.objects.filter(kind=Kind.REAPING).order_by("-created").first()
    return event, event is None or event.created < timezone.now() - timedelta(days=2)


def _event(kind: Kind, reason: str, detail: str, **about: Any) -> AuditEvent:
    return AuditEvent(kind=kind.value, reason=reason, detail=printable(detail, 500), **about)


def _store(event: AuditEvent) -> None:
    insert(event)
    announce_on_commit(event)


def _event_for(refusal: Refusal, address: str) -> AuditEvent:
    return AuditEvent(
        kind=Kind.REFUSAL.value,
        reason=refusal.reason.code,
        detail=refusal.detail,
        client_id=refusal.client_id,
        family_id=refusal.family_id,
        user_id=refusal.user_id,
        address=address,
    )


def _tally(event: AuditEvent) -> None:
    """Repeats within the hour share a row, and strangers get only so many rows."""
    hour = timezone.now().replace(minute=0, second=0, microsecond=0)
    about = (event.reason, event.client_id, event.family_id, event.user_id)
    # This one's detail names an impersonator, which no later refusal may overwrite.
    names_someone = event.reason == Reason.SESSION_NOT_TRUSTED.code
    own = digest(repr((hour, *about, event.detail) if names_someone else (hour, *about)))
    if _count_again(own, event):
        return
    strangers = AuditEvent.objects.filter(
        kind=Kind.REFUSAL, created__gte=hour, reason=event.reason, family_id=None, user=None
    )
    if (
        event.family_id
        or event.user_id is not None
        or strangers.count() < ANONYMOUS_ROWS_PER_REASON_AND_HOUR
    ):
        _start_row(own, event)
        return
    shared = digest(repr((hour, event.reason)))
    rest = AuditEvent(kind=event.kind, reason=event.reason, detail="From various other clients.")
    if not _count_again(shared, rest):
        _start_row(shared, rest)


def _count_again(bucket: str, event: AuditEvent) -> int:
    return AuditEvent.objects.filter(bucket=bucket).update(
        count=F("count") + 1, created=event.created, detail=event.detail, address=event.address
    )


def _start_row(bucket: str, event: AuditEvent) -> None:
    event.bucket = bucket
    try:
        with atomic():
            event.save(force_insert=True)
    except db.IntegrityError:
        _count_again(bucket, event)


def _announce(event: AuditEvent, level: int = logging.INFO) -> None:
    logger.log(
        logging.WARNING if event.kind == Kind.REPLAY else level,
        "%s reason=%s client=%r family=%s detail=%r",
        *(event.kind, event.reason, event.client_id, event.family_id, event.detail),
        extra={"reason": event.reason},
    )
    if signal := _SIGNALS.get(event.kind):
        signal.send_robust(AuditEvent, event=event)
