"""One MCP server for each adapter, on the demo's site: python -m examples NAME [--port N]"""
