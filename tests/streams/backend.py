"""A server of the official SDK, on its defaults and with no OAuth code."""

from mcp.server.mcpserver import MCPServer

server = MCPServer("backend")


@server.tool(meta={"ui": {"resourceUri": "ui://hello/page.html"}})
async def hello() -> str:
    return "hi"


@server.tool()
async def secret() -> str:
    return "kept"


@server.resource("ui://hello/page.html")
async def page() -> str:
    return "<p>hi</p>"


@server.prompt()
async def greeting() -> str:
    return "Say hi."


application = server.streamable_http_app()
application.routes.extend(server.sse_app().routes)
