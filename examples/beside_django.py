"""One ASGI application for an MCP server and Django. Importing this sets Django up."""

from typing import Any

from django.core.asgi import get_asgi_application

django_app = get_asgi_application()


def beside_django(mcp_app: Any) -> Any:
    async def application(scope: Any, receive: Any, send: Any) -> None:
        if scope.get("path") == "/mcp/":  # Clients do not follow the redirect that it would get.
            scope = {**scope, "path": "/mcp"}
        is_mcp = scope["type"] == "lifespan" or scope["path"] == "/mcp"
        await (mcp_app if is_mcp else django_app)(scope, receive, send)

    return application
