"""OAuth for MCP servers on Django. docs/api.md lists what is public; the rest is internal."""
