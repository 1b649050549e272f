"""The operator's console. Public: `register`, for an admin site of the host's own."""

from importlib import import_module

from django.apps import apps
from django.contrib import admin

from mcp_oauth import conf, models
from mcp_oauth.admin.calls import CallAdmin
from mcp_oauth.admin.clients import ClientAdmin
from mcp_oauth.admin.events import EventAdmin
from mcp_oauth.admin.families import FamilyAdmin
from mcp_oauth.admin.keys import KeyAdmin
from mcp_oauth.admin.overview import OverviewAdmin
from mcp_oauth.admin.tokens import TokenAdmin

__all__ = ["register"]


def register(site: admin.AdminSite) -> None:
    for model, model_admin in (
        (models.Overview, OverviewAdmin),
        (models.TokenFamily, FamilyAdmin),
        (models.Token, TokenAdmin),
        (models.Client, ClientAdmin),
        (models.SigningKey, KeyAdmin),
        (models.AuditEvent, EventAdmin),
        (models.ToolCall, CallAdmin),
    ):
        if not site.is_registered(model):
            site.register(model, model_admin)


def _hide_dot(site: admin.AdminSite) -> None:
    import_module("oauth2_provider.admin")  # Whichever of us comes first in INSTALLED_APPS.
    for model in apps.get_app_config("oauth2_provider").get_models():
        if site.is_registered(model):
            site.unregister(model)


register(admin.site)
if getattr(apps.get_app_config("oauth2_provider"), "hide_admin", False) or (
    not conf.problems() and conf.get_config().hide_dot_admin
):
    _hide_dot(admin.site)
