"""What a guarded server needs for each of its tools."""

from collections.abc import Mapping, Sequence
from typing import Any

from django.core.exceptions import ImproperlyConfigured

from mcp_oauth.conf import Resource
from mcp_oauth.permissions.scopes import names
from mcp_oauth.tokens.access import Access

OTHER_TOOLS = "*"


class Policy:
    def __init__(
        self,
        scopes: Sequence[str],
        tools: Mapping[str, Sequence[str]] | None,
        public_tools: Sequence[str] | None,
    ) -> None:
        self.scopes = names(scopes)
        self.tools = {name: names(needed) for name, needed in (tools or {}).items()}
        self.public_tools = None if public_tools is None else names(public_tools)
        if both := set(self.tools) & set(self.public_tools or ()):
            raise ImproperlyConfigured(f"The tool {min(both)!r} is public, yet needs a scope.")

    @property
    def has_public_tools(self) -> bool:
        return self.public_tools is not None

    def needed_for(self, tools: Sequence[str]) -> list[str]:
        more = (scope for tool in set(tools) for scope in self._own_scopes(tool))
        return list(dict.fromkeys([*self.scopes, *sorted(more)]))

    def _own_scopes(self, tool: str) -> Sequence[str]:
        if tool in (self.public_tools or ()):  # Signing in must not take a public tool away.
            return ()
        return self.tools.get(tool, self.tools.get(OTHER_TOOLS, ()))

    def may_call(self, access: Access | None, tool: str) -> bool:
        if access is None:
            return tool in (self.public_tools or ())
        return access.allow_scopes(self.needed_for([tool]))

    def security_schemes(self, tool: str, resource: Resource) -> list[dict[str, Any]]:
        """As OpenAI's documentation for ChatGPT has them."""
        scopes = dict.fromkeys(
            [*(self.scopes or resource.default_scopes), *self.needed_for([tool])]
        )
        signed_in = {"type": "oauth2", "scopes": list(scopes)}
        return [{"type": "noauth"}, signed_in] if self.may_call(None, tool) else [signed_in]
