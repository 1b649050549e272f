"""List filters whose choices never cost a scan of the table."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base, story, usage
from mcp_oauth.conf import get_config
from mcp_oauth.models import AuditEvent, Client, TokenFamily
from mcp_oauth.models.base import primary_users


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


class ChosenFilter(admin.SimpleListFilter):
    """For a column with too many values to offer. A link chooses one, which is then shown."""

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        value = self.value()
        return [] if value is None else [(value, self.label(value))]

    def label(self, value: str) -> object:
        return value

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        value = self.value()
        return queryset if value is None else queryset.filter((self.parameter_name, value))


class UserFilter(ChosenFilter):
    title = _("user")
    parameter_name = "user"

    def label(self, value: str) -> object:
        user = primary_users().filter(pk=value).first()
        return user.get_username() if user else value


class ClientFilter(ChosenFilter):
    title = _("client")
    parameter_name = "client_id"

    def label(self, value: str) -> object:
        client = Client.objects.filter(client_id=value).first()
        return base.client_name(client) if client else value


class ConnectionFilter(ChosenFilter):
    title = _("connection")
    parameter_name = "family"


class ToolFilter(ChosenFilter):
    title = _("tool")
    parameter_name = "tool"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        busiest = {name: name for name in sorted(usage.recent_tools()[:15])}
        return list((busiest | dict(super().lookups(request, model_admin))).items())

    def label(self, value: str) -> object:
        return value or _("(unreadable)")
