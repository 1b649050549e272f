"""One page that says how things stand."""

from collections import defaultdict
from datetime import timedelta
from itertools import chain
from typing import Any

from django.conf import settings
from django.core.exceptions import PermissionDenied
from django.db.models import Count, Max, Sum
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base
from mcp_oauth.models import AuditEvent, TokenFamily
from mcp_oauth.storage import audit

_WEEK = timedelta(days=7)
_DAYS = 14
_BAR_HEIGHT = 100
_SERIES = {"issue": _("New connections"), "refresh": _("Refreshes"), "refusal": _("Refusals")}


class OverviewAdmin(base.ReadOnlyAdmin):
    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(self.changelist_view)
        return [path("", view, name="mcp_oauth_overview_changelist")]

    def has_view_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return request.user.has_perms(["mcp_oauth.view_tokenfamily", "mcp_oauth.view_auditevent"])

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if not self.has_view_permission(request):
            raise PermissionDenied
        families = TokenFamily.objects.all()
        # By name, since a client that registers on every start has a row for each.
        by_client = families.live().values("client__name", "grant")
        by_client = by_client.annotate(
            connections=Count("*"),
            last_used=Max("last_used_at"),
            clients=Count("client", distinct=True),
        )
        last_reaping, is_overdue = audit.last_reaping()
        refusals = audit.recent_refusals(_WEEK)
        return self.page(
            request,
            "overview",
            title=_("Overview"),
            statuses=[
                (status, label, families.with_status(status).count())
                for status, label in TokenFamily.Status.choices
            ],
            by_client=by_client.order_by("-connections")[:10],
            refusals=refusals,
            refusal_rows=_with_clients(refusals),
            forgivable=families.lost_to_strictness(_WEEK).count(),
            series=_SERIES,
            days=_chart(),
            last_reaping=last_reaping,
            reaping_is_overdue=is_overdue,
        )


def _with_clients(refusals: list[AuditEvent]) -> list[tuple[AuditEvent, list[Any]]]:
    """Each reason with the three clients that met it last, and when they did."""
    recent = AuditEvent.objects.filter(
        kind=AuditEvent.Kind.REFUSAL, created__gte=timezone.now() - _WEEK
    )
    pairs = recent.values_list("reason", "client_id").annotate(last=Max("created"))
    latest: defaultdict[str, list[AuditEvent]] = defaultdict(list)
    for reason, client_id, last in pairs.order_by("-last"):
        if len(latest[reason]) < 3:
            latest[reason].append(AuditEvent(client_id=client_id, created=last))
    clients = base.clients_of(chain(*latest.values()))
    names = {key: base.with_whereabouts(client) for key, client in clients.items()}
    return [
        (each, [(names.get(e.client_id, e.client_id), e.created) for e in latest[each.reason]])
        for each in refusals
    ]


def _chart() -> list[dict[str, Any]]:
    """A query a day: truncating dates in SQL needs time zone tables that MariaDB often lacks."""
    now = timezone.localtime() if settings.USE_TZ else timezone.now()
    today = now.replace(hour=0, minute=0, second=0, microsecond=0)
    counted = []
    for start in (today - timedelta(days=ago) for ago in reversed(range(_DAYS))):
        events = AuditEvent.objects.filter(
            created__gte=start, created__lt=start + timedelta(days=1)
        )
        counted.append((start.date(), dict(events.values_list("kind").annotate(Sum("count")))))
    most = max(1, *(counts.get(kind, 0) for _day, counts in counted for kind in _SERIES))
    days = []
    for index, (day, counts) in enumerate(counted):
        bars = []
        for place, (kind, label) in enumerate(_SERIES.items()):
            count = counts.get(kind, 0)
            height = count and max(2, round(_BAR_HEIGHT * count / most))
            box = {"x": 5 + 14 * place, "y": 15 + _BAR_HEIGHT - height, "height": height}
            bars.append({"kind": kind, "label": label, "count": count, **box})
        days.append({"date": day, "x": 50 * index, "bars": bars})
    return days
