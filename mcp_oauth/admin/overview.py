"""One page that says how things stand."""

from collections import defaultdict
from datetime import datetime, timedelta
from itertools import chain
from typing import Any

from django.core.exceptions import PermissionDenied
from django.db.models import Case, Count, Max, Sum, When
from django.http import HttpRequest, HttpResponse
from django.urls import URLPattern, path
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base, chart, usage
from mcp_oauth.conf import get_config
from mcp_oauth.models import AuditEvent, Client, TokenFamily
from mcp_oauth.storage import audit

_WEEK = timedelta(days=7)
_MOST_CLIENTS = 10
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
            by_client=_by_client(),
            refusals=refusals,
            refusal_rows=_with_clients(refusals),
            forgivable=families.lost_to_strictness(_WEEK).count(),
            chart=chart.by_day(_SERIES, _events),
            usage=usage.summary() if usage.is_shown(request) else None,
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
        (each, [(names.get(e.client_id, e.client_id[:60]), e.created) for e in latest[each.reason]])
        for each in refusals
    ]


def _events(start: datetime, end: datetime) -> dict[str, int]:
    events = AuditEvent.objects.filter(created__gte=start, created__lt=end)
    return dict(events.values_list("kind").annotate(Sum("count")))


def _by_client() -> list[dict[str, Any]]:
    """By name, since a client that registers on every start has a row for each."""
    live = TokenFamily.objects.live()
    if not (urls := list(get_config().verified_clients)):
        return list(_grouped(live)[:_MOST_CLIENTS])
    # Clients that are alike in these columns are verified alike, so one of them speaks for all.
    listed = base.listing(urls, "client__")
    document = Case(When(client__client_id__in=urls, then="client__client_id"))
    alike = live.filter(listed).annotate(document=document)
    groups = list(_grouped(alike, "client__redirect_uris", "client__grant_types", "document"))
    samples = Client.objects.in_bulk([group["sample"] for group in groups])
    names = {pk: client.verified_name for pk, client in samples.items()}
    rows: dict[object, dict[str, Any]] = {}
    for group in chain(groups, _grouped(live.exclude(listed))):
        name = names.get(group["sample"])
        row = rows.setdefault(name or (group["client__name"], group["grant"]), group)
        if name:
            row |= {"client__name": name, "verified": base.verified(name)}
        if row is not group:
            row["connections"] += group["connections"]
            row["clients"] += group["clients"]
            uses = filter(None, (row["last_used"], group["last_used"]))
            row["last_used"] = max(uses, default=None)
    return sorted(rows.values(), key=lambda row: -row["connections"])[:_MOST_CLIENTS]


def _grouped(families: Any, *columns: str) -> Any:
    groups = families.values("client__name", "grant", *columns).annotate(
        connections=Count("*"),
        last_used=Max("last_used_at"),
        clients=Count("client", distinct=True),
        sample=Max("client"),
    )
    return groups.order_by("-connections")
