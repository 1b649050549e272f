"""Public: the resource side."""

from mcp_oauth.guard.access import Access
from mcp_oauth.guard.decorator import protect

__all__ = ["Access", "protect"]
