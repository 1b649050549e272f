from django.apps import AppConfig


class McpOAuthConfig(AppConfig):
    name = "mcp_oauth"
    verbose_name = "MCP OAuth"
    default_auto_field = "django.db.models.BigAutoField"

    def ready(self) -> None:
        from mcp_oauth import checks  # noqa: F401
        from mcp_oauth.tokens import passwords

        passwords.connect()
