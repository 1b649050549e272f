"""List filters whose choices cost no query."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from mcp_oauth.conf import get_config
from mcp_oauth.models import TokenFamily


class StatusFilter(admin.SimpleListFilter):
    title = _("status")
    parameter_name = "status"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return TokenFamily.Status.choices

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.with_status(self.value()) if self.value() else queryset


class ResourceFilter(admin.SimpleListFilter):
    title = _("resource")
    parameter_name = "resource"

    def lookups(self, request: HttpRequest, model_admin: Any) -> Any:
        return [(each.url, each.name or each.url) for each in get_config().resources]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(resource=self.value()) if self.value() else queryset
