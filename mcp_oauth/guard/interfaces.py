"""Which ui:// resources belong to a public tool, and so are public with it (MCP Apps).

The server says so only in its list of tools, so we note what it lists to callers with no token.
"""

from contextlib import suppress
from datetime import timedelta

from django import db
from django.utils import timezone

from mcp_oauth.conf import Resource
from mcp_oauth.guard.listing import Tool
from mcp_oauth.guard.policy import Policy
from mcp_oauth.storage.throttle import Memo

_SCHEME = "ui://"
_listed = Memo("interface of a public tool", timedelta(days=30).total_seconds())
_RENEWED_AFTER = timedelta(days=1)  # So that a flood of lists writes nothing.


def note(tool: Tool, resource: Resource, policy: Policy) -> None:
    name = tool.get("name")
    if not (isinstance(name, str) and policy.may_call(None, name)):
        return
    for uri in _named_by(tool):
        subject = (resource.configured.url, uri, name)
        with suppress(db.Error):  # The list is of use without it.
            when = _listed.when(*subject)
            if when is None or when < timezone.now() - _RENEWED_AFTER:
                _listed.note(*subject)


def is_public(uri: str, resource: Resource, policy: Policy) -> bool:
    """The site may also name it among the public tools."""
    public = policy.public_tools or ()
    if not uri.startswith(_SCHEME):
        return False
    return uri in public or bool(_listed.noted(resource.configured.url, uri, among=public))


def _named_by(tool: Tool) -> set[str]:
    if not isinstance(meta := tool.get("_meta"), dict):
        return set()
    ui = meta["ui"] if isinstance(meta.get("ui"), dict) else {}
    named = (ui.get("resourceUri"), meta.get("ui/resourceUri"), meta.get("openai/outputTemplate"))
    return {each for each in named if isinstance(each, str) and each.startswith(_SCHEME)}
