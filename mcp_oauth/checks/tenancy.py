"""Whether settings keep our tables where the users are. `host/tenancy.py` asks the database."""

from collections.abc import Iterator

from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib.auth import get_user_model
from django.core.checks import CheckMessage, Error

from mcp_oauth.host import tenancy
from mcp_oauth.refusals.reasons import Reason


def check() -> Iterator[CheckMessage]:
    users, ours = get_user_model()._meta.app_config, apps.get_app_config("mcp_oauth")
    is_apart = _is_in_each_schema(users) and not _is_in_each_schema(ours)
    if is_apart or not _shares_database():
        reason = Reason.USERS_ELSEWHERE
        yield Error(reason.summary, hint=reason.advice, id="mcp_oauth.E008")


def _shares_database() -> bool:
    try:
        return tenancy.shares_database_with_users()
    except Exception:  # A router may need a request's tenant. It is asked again in each.
        return True


def _is_in_each_schema(app: AppConfig) -> bool:
    names = {app.name, f"{type(app).__module__}.{type(app).__name__}"}
    return not names.isdisjoint(getattr(settings, "TENANT_APPS", ()))
