"""Events as a story, in which each thing is told once."""

from datetime import timedelta

from django.db.models import Max, Q, QuerySet, Sum

from mcp_oauth.models import AuditEvent, Client, TokenFamily
from mcp_oauth.refusals.reasons import Reason

Kind = AuditEvent.Kind

_LONGEST_WAIT = timedelta(hours=1)  # From a consent to the redeeming of its code.
ROUTINE = Q(kind=Kind.REFRESH, reason__in=("rotated", "reused"))
_REPLAYS = (Reason.CODE_REPLAYED, Reason.REFRESH_REPLAYED, Reason.REFRESH_RACED)
# A replay is also stored as the revocation and the refusal that it causes.
ECHO = Q(kind__in=(Kind.REVOCATION, Kind.REFUSAL), reason__in=[each.code for each in _REPLAYS])


def of_family(family: TokenFamily, most: int) -> list[AuditEvent]:
    """Oldest first. Routine refreshes are one entry, at the time of the last."""
    own = AuditEvent.objects.filter(family_id=family.pk)
    events = _latest(own.exclude(ROUTINE), most)
    routine = own.filter(ROUTINE).values_list("reason").annotate(Sum("count"), Max("created"))
    for reason, count, last in routine:
        events.append(AuditEvent(kind=Kind.REFRESH, reason=reason, count=count, created=last))
    ending = family.revoked_reason
    if family.revoked_at and all(event.reason != ending for event in events):
        events.append(AuditEvent(kind=Kind.REVOCATION, reason=ending, created=family.revoked_at))
    return _consent(family) + sorted(events, key=lambda event: event.created)


def of_client(client: Client) -> list[AuditEvent]:
    return _latest(AuditEvent.objects.filter(client_id=client.client_id).exclude(ROUTINE), 20)


def _latest(events: QuerySet[AuditEvent], most: int) -> list[AuditEvent]:
    return list(events.exclude(ECHO).order_by("-created", "-pk")[:most])[::-1]


def _consent(family: TokenFamily) -> list[AuditEvent]:
    """It is stored before there is a family to name, so the last one that fits is taken."""
    if family.grant not in (family.Grant.AUTHORIZATION_CODE, family.Grant.DEVICE_CODE):
        return []
    consents = AuditEvent.objects.filter(
        kind=Kind.CONSENT,
        user=family.user,
        client_id=family.public_client_id,
        detail__startswith=f"{family.resource}: ",
        created__range=(family.created - _LONGEST_WAIT, family.created),
    )
    return list(consents.order_by("-created")[:1])
