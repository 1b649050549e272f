"""List filters whose choices cost no query."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import story
from mcp_oauth.conf import get_config
from mcp_oauth.models import AuditEvent, TokenFamily


class StatusFilter(admin.SimpleListFilter):
    title = _("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return TokenFamily.Status.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.with_status(self.value()) if self.value() else queryset


class NoiseFilter(admin.SimpleListFilter):
    """Leaves out what would bury a failure, unless a kind, reason or family is asked for."""

    title = _("importance")
    parameter_name = "show"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return [("failures", _("Failures only")), ("all", _("Everything"))]

    def choices(self, changelist: Any) -> Any:
        default, *others = super().choices(changelist)
        return [{**default, "display": _("Without routine refreshes")}, *others]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if self.value() == "failures":
            kinds = (AuditEvent.Kind.REFUSAL, AuditEvent.Kind.REPLAY)
            return queryset.filter(kind__in=kinds).exclude(story.ECHO)
        if self.value() or {"kind", "kind__exact", "reason", "family_id"} & set(request.GET):
            return queryset
        return queryset.exclude(story.ROUTINE | story.ECHO)


class ResourceFilter(admin.SimpleListFilter):
    title = _("resource")
    parameter_name = "resource"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return [(each.url, each.name or each.url) for each in get_config().resources]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if not (url := self.value()):
            return queryset
        stored = TokenFamily.objects.order_by().values_list("resource", flat=True).distinct()
        meant = [each for each in stored if get_config().is_among(each, [url])]
        return queryset.filter(resource__in=meant)
