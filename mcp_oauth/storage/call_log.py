"""Tool calls: each is a signal, and with CALL_LOG a row."""

from functools import partial

from django.http import HttpRequest

from mcp_oauth.conf import get_config
from mcp_oauth.host import afterwards
from mcp_oauth.models import ToolCall
from mcp_oauth.models.orm import insert
from mcp_oauth.signals import tool_called
from mcp_oauth.storage.throttle import Limit

ANONYMOUS_ROWS = Limit("logged calls with no token", 1000, 3600)
_ROWS_AT_ONCE = 100  # Within SQLite's limit on parameters.


def is_wanted() -> bool:
    return get_config().call_log or bool(tool_called.receivers)


def record(calls: list[ToolCall], request: HttpRequest) -> None:
    """Those of one request."""
    if get_config().call_log:
        afterwards.write(partial(_store, calls))
    for call in calls:
        tool_called.send_robust(ToolCall, call=call, request=request)


def _store(calls: list[ToolCall]) -> None:
    if calls[0].client_id or ANONYMOUS_ROWS.take(uses=len(calls)):
        for start in range(0, len(calls), _ROWS_AT_ONCE):
            insert(*calls[start : start + _ROWS_AT_ONCE])
