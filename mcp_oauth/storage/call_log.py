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
ROWS_OF_AN_ADDRESS = Limit("logged calls with no token from one address", 200, 3600)
REFUSED_ROWS = Limit("logged refusals of one caller", 200, 3600)  # No quota bounds these.
MOST_REFUSED_AT_ONCE = 10
_ROWS_AT_ONCE = 100  # Within SQLite's limit on parameters.


def is_wanted() -> bool:
    return get_config().call_log or bool(tool_called.receivers)


def record(calls: list[ToolCall], request: HttpRequest, address: str) -> None:
    """Those of one request."""
    is_refused = all(each.outcome == ToolCall.Outcome.REFUSED for each in calls)
    calls = calls[:MOST_REFUSED_AT_ONCE] if is_refused else calls
    if get_config().call_log:
        afterwards.write(partial(_store, calls, is_refused, address))
    for call in calls:
        tool_called.send_robust(ToolCall, call=call, request=request)


def _store(calls: list[ToolCall], is_refused: bool, address: str) -> None:
    first, uses = calls[0], len(calls)
    if not first.client_id:
        # The site's allowance is looked at first, or each address would still add a counter.
        has_room = (
            not ANONYMOUS_ROWS.wait(uses=uses)
            and ROWS_OF_AN_ADDRESS.take(address, uses=uses)
            and ANONYMOUS_ROWS.take(uses=uses)
        )
    else:
        caller = first.client_id if first.user_id is None else f"user {first.user_id}"
        has_room = not is_refused or REFUSED_ROWS.take(caller, uses=uses)
    for start in range(0, uses if has_room else 0, _ROWS_AT_ONCE):
        insert(*calls[start : start + _ROWS_AT_ONCE])
