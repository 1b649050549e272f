"""Which tools a request calls, read so that the server behind us cannot read it otherwise."""

import base64
import json
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest

from mcp_oauth.http.body import read_body
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

# DRF, for one, would decode the same bytes as UTF-7, or as a form, and find another name in them.
_REINTERPRETS = re.compile(
    r"""form|multipart|charset(?!\s*=\s*"?(utf-?8|us-ascii)"?\s*(;|$))""", re.I
)


class _Members(list[tuple[str, Any]]):
    """A JSON object with its repeated names kept."""

    def only(self, name: str) -> Any:
        # Parsers differ on which repeat wins, and Go's matches names in any case.
        found = [value for key, value in self if key.casefold() == name]
        if len(found) > 1:
            raise _unreadable(f"It has more than one {name}.")
        return found[0] if found else None


@dataclass(frozen=True)
class Message:
    method: str | None
    tool: str | None = None
    id: str | int | None = None


@dataclass(frozen=True)
class Calls:
    """What a request asks of the server."""

    messages: list[Message]
    is_batch: bool
    # The headers may add to what is needed, since a gateway might route by them, but never excuse.
    by_headers: Message

    @property
    def tools(self) -> list[str]:
        return [each.tool for each in (self.by_headers, *self.messages) if each.tool is not None]

    @property
    def lone_call_id(self) -> str | int | None:
        is_lone_call = not self.is_batch and any(each.tool is not None for each in self.messages)
        return self.messages[0].id if is_lone_call else None

    def are_all_among(self, methods: Collection[str], tools: Collection[str]) -> bool:
        stated = [self.by_headers] if self.by_headers.method else []
        are_methods_among = all(each.method in methods for each in (*stated, *self.messages))
        return bool(self.messages) and are_methods_among and set(self.tools) <= set(tools)


def read_calls(request: HttpRequest) -> Calls:
    method, name = request.headers.get("Mcp-Method"), request.headers.get("Mcp-Name")
    names_tool = method in (None, "tools/call")
    by_headers = Message(method, _decoded(name) if name and names_tool else None)
    body = read_body(request)
    if not body:
        return Calls([], False, by_headers)
    if _REINTERPRETS.search(request.headers.get("Content-Type", "")) or (
        request.headers.get("Content-Encoding", "identity") != "identity"
    ):
        raise _unreadable("Send it as application/json in UTF-8, uncompressed.")
    try:
        parsed = json.loads(body.decode(), object_pairs_hook=_Members)
    except (ValueError, RecursionError):
        raise _unreadable("It is not JSON in UTF-8.") from None
    is_batch = type(parsed) is list
    return Calls(list(map(_message, parsed if is_batch else [parsed])), is_batch, by_headers)


def _message(parsed: object) -> Message:
    if not isinstance(parsed, _Members):
        raise _unreadable("A message is not an object.")
    if not isinstance(method := parsed.only("method"), str | None):
        raise _unreadable("A method is not a string.")
    names = {name for name, _value in parsed}
    if "method" not in names or names & {"result", "error"}:
        # A server could take it for a response. It then needs what both readings need.
        return Message(None, _tool_of(parsed) if method == "tools/call" else None)
    request_id = next((v for k, v in parsed if k == "id" and type(v) in (str, int)), None)
    return Message(method, _tool_of(parsed) if method == "tools/call" else None, request_id)


def _tool_of(call: _Members) -> str:
    params = call.only("params")
    name = params.only("name") if isinstance(params, _Members) else None
    if not isinstance(name, str):
        raise _unreadable("A call names no tool.")
    return name


def _decoded(header: str) -> str:
    """MCP wraps a name that is not plain ASCII as =?base64?...?=."""
    if not (wrapped := re.fullmatch(r"=\?base64\?(.*)\?=", header.strip(), re.I)):
        return header.strip()
    try:
        return base64.b64decode(wrapped[1], validate=True).decode()
    except ValueError:
        raise Refusal(Reason.MALFORMED_REQUEST, "Mcp-Name is not base64 of UTF-8.") from None


def _unreadable(problem: str) -> Refusal:
    return Refusal(Reason.MALFORMED_REQUEST, f"The body is not valid JSON-RPC. {problem}")
