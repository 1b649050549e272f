"""The audit trail."""

from typing import Any

from django.contrib import admin
from django.db.models import Q
from django.http import HttpRequest
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base
from mcp_oauth.admin.filters import NoiseFilter
from mcp_oauth.models import AuditEvent


class EventAdmin(base.RecordAdmin):
    list_display = ("when", "sort", "what", "user", "app")
    list_filter = (NoiseFilter, "kind", "created")
    link_lookups = ("reason", "family_id", "client_id")
    search_fields = ("reason",)
    search_help_text = _("A user, a client, a reason code or a family's ID.")
    ordering = ("-created",)
    sortable_by = ()
    fields = (
        *("when", "kind", "reason", "what", "remedy", "user", "client_id", "connection"),
        *("address", "count"),
    )
    introduction = _("Routine refreshes are left out until you choose “Everything” in the filter.")
    list_select_related = ("user",)

    @admin.display(description=_("client"))
    def app(self, event: AuditEvent) -> str:
        client = getattr(event, "known_client", None)
        if client and client.shown_name:
            return base.client_lines(client)
        return base.two_lines("", event.client_id)

    @admin.display(description=_("time"))
    def when(self, event: AuditEvent) -> str:
        return base.time_lines(event.created)

    @admin.display(description=_("kind"))
    def sort(self, event: AuditEvent) -> str:
        return base.badge(event.kind, event.get_kind_display())

    @admin.display(description=_("what to do"))
    def remedy(self, event: AuditEvent) -> str:
        return event.advice or "-"

    def detail_context(self, request: HttpRequest, obj: AuditEvent) -> dict[str, Any]:
        return {"title": obj.get_kind_display()}

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        if not (term := search_term.strip()):
            return queryset, False
        if family_id := base.as_family_id(term):
            return queryset.filter(family_id=family_id), False
        clients = base.clients_matching(term).values_list("client_id", flat=True)[:400]
        who = Q(user__in=base.users_matching(term)) | Q(client_id__in=[term, *clients])
        return queryset.filter(who | Q(reason=term)), False

    @admin.display(description=_("what happened"))
    def what(self, event: AuditEvent) -> str:
        times = f" \N{MULTIPLICATION SIGN}{event.count}" if event.count > 1 else ""
        template = '<span class="mcp-prose">{}{} <span class="mcp-quiet">{}</span></span>'
        return format_html(template, event.summary, times, event.detail)

    @admin.display(description=_("family"))
    def connection(self, event: AuditEvent) -> str | None:
        if event.family_id is None:
            return None
        return self.link("tokenfamily", event.family_id, _("Show the connection"))
