from django.apps import AppConfig


class MCPApp(AppConfig):
    name = "pretix_mcp"

    class PretixPluginMeta:  # With this, pretix includes urls.py, above its shops' catch-all.
        name = "MCP server"
        version = "1.0"
        visible = False
