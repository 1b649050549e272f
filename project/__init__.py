"""A runnable site: login, admin, and a small MCP server behind `protect`."""
