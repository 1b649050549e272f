import sys
from importlib import import_module

from django.apps import AppConfig, apps
from django.conf import settings
from django.core.checks import CheckMessage, Warning, register
from django.core.exceptions import ImproperlyConfigured
from oauth2_provider.apps import DOTConfig

# After 3.4 they are sorted by role, and DOT's routes no longer import the first.
_DOTS_VIEWS = (
    "oauth2_provider.views",
    "oauth2_provider.authorization_server.views",
    "oauth2_provider.authorization_server.oidc.views",
    "oauth2_provider.resource_server.views",
)


class McpOAuthConfig(AppConfig):
    default = True
    name = "mcp_oauth"
    verbose_name = "MCP OAuth"
    default_auto_field = "django.db.models.BigAutoField"

    def import_models(self) -> None:
        # Before any system check could say so, DOT's models would fail to import.
        if not apps.is_installed("oauth2_provider"):
            raise ImproperlyConfigured("mcp_oauth needs 'oauth2_provider' in INSTALLED_APPS.")
        super().import_models()

    def ready(self) -> None:
        from mcp_oauth import checks  # noqa: F401
        from mcp_oauth.consent import openid  # noqa: F401  # It listens for logins.
        from mcp_oauth.host import afterwards
        from mcp_oauth.tokens import passwords

        passwords.connect()
        afterwards.connect()


class DOTAsLibrary(DOTConfig):
    """Public: listed in place of "oauth2_provider", it leaves out DOT's checks and admin."""

    hide_admin = True

    def ready(self) -> None:
        # Not super(), which registers DOT's checks. Before 3.0 it has none.
        if DOTConfig.ready is not AppConfig.ready:
            register(_check_dot_is_not_served, "mcp_oauth", "security")


def _check_dot_is_not_served(**kwargs: object) -> list[CheckMessage]:
    if urlconf := getattr(settings, "ROOT_URLCONF", None):
        import_module(urlconf)
    # A walk of the URLconf would miss a view of the host's that calls one of DOT's.
    if sys.modules.keys().isdisjoint(_DOTS_VIEWS):
        return []
    return [
        Warning(
            "The site uses django-oauth-toolkit's views, but its security checks are turned off.",
            hint="In INSTALLED_APPS, replace 'mcp_oauth.apps.DOTAsLibrary' with 'oauth2_provider'.",
            id="mcp_oauth.W020",
        )
    ]
