"""Which tools a request calls, read so that the server behind us cannot read it otherwise."""

import base64
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from django.http import HttpRequest

from mcp_oauth.conf import Resource
from mcp_oauth.http.body import read_body
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

# DRF, for one, would decode the same bytes as UTF-7, or as a form, and find another name in them.
_REINTERPRETS = re.compile(
    r"""form|multipart|charset(?!\s*=\s*"?(utf-?8|us-ascii)"?\s*(;|$))""", re.I
)

# FastMCP's other ways to a tool: an app's hashed address, and the proxy of its search.
_HASHED_ADDRESS = re.compile(r"__([0-9a-f]{12})_(.+)", re.S)
_SEARCH_PROXY = "call_tool"

_ABOUT_A_URI = ("resources/read", "resources/subscribe", "resources/unsubscribe")
_OF_A_REPLY = {"jsonrpc", "id", "result", "error"}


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
    reaches: tuple[str, ...] = ()  # Other tools that the server may run for it.
    uri: str | None = None  # Of the one resource that it is about, if that is beyond doubt.
    is_reply: bool = False  # To the server's own request, in every reading.


@dataclass(frozen=True)
class Calls:
    """What a request asks of the server."""

    messages: list[Message]
    is_batch: bool
    # The headers may add to what is needed, since a gateway might route by them, but never excuse.
    by_headers: Message

    @property
    def tools(self) -> list[str]:
        """Those that it names, and those that it may reach through them."""
        named = [each.tool for each in (self.by_headers, *self.messages) if each.tool is not None]
        return [*named, *(tool for each in self.messages for tool in each.reaches)]

    @property
    def of_tools(self) -> list[Message]:
        return [each for each in self.messages if each.tool is not None]

    @property
    def lists_tools(self) -> bool:
        return any(each.method == "tools/list" for each in self.messages)

    @property
    def list_ids(self) -> list[str | int | None] | None:
        """None if any answer may be a list, since a server need not echo an odd id as it came."""
        ids = [each.id for each in self.messages if each.method == "tools/list"]
        return None if None in ids or len(ids) == len(self.messages) else ids

    @property
    def lone_call_id(self) -> str | int | None:
        is_lone_call = not self.is_batch and any(each.tool is not None for each in self.messages)
        return self.messages[0].id if is_lone_call else None


NO_CALLS = Calls([], False, Message(None))


def read_calls(request: HttpRequest) -> Calls:
    method, name = request.headers.get("Mcp-Method"), request.headers.get("Mcp-Name")
    names_tool = method in (None, "tools/call")
    by_headers = Message(method, _decoded(name) if name and names_tool else None)
    if name and method in _ABOUT_A_URI:
        with suppress(Refusal):
            by_headers = Message(method, uri=_decoded(name))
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


def read_calls_if_possible(request: HttpRequest, resource: Resource) -> Calls:
    """For the log alone, whatever the headers say. A body that hides its names is one call."""
    is_upload = request.content_type == "multipart/form-data"
    if is_upload and not resource.is_at(request.path.removesuffix("/")):
        return NO_CALLS  # It is left for the view to stream.
    nameless = Calls([Message(None, "")], False, Message(None))
    try:
        parsed = json.loads(read_body(request), object_pairs_hook=_Members)
        is_batch = type(parsed) is list
        objects = (each for each in (parsed if is_batch else [parsed]) if type(each) is _Members)
        return Calls(list(map(_message, objects)), is_batch, Message(None))
    except (Refusal, RecursionError):
        return nameless
    except ValueError:
        return nameless if request.body and "json" in (request.content_type or "") else NO_CALLS


def _message(parsed: object) -> Message:
    if not isinstance(parsed, _Members):
        raise _unreadable("A message is not an object.")
    if not isinstance(method := parsed.only("method"), str | None):
        raise _unreadable("A method is not a string.")
    tool, reaches = _tools_of(parsed) if method == "tools/call" else (None, ())
    names = {name for name, _value in parsed}
    if "method" not in names or names & {"result", "error"}:
        # A server could take it for a response. It then needs what both readings need.
        is_reply = bool(names & {"result", "error"}) and names <= _OF_A_REPLY
        return Message(None, tool, reaches=reaches, is_reply=is_reply)
    given = parsed.only("id")
    uri = _uri_of(parsed) if method in _ABOUT_A_URI else None
    return Message(method, tool, given if type(given) in (str, int) else None, reaches, uri)


def _uri_of(message: _Members) -> str | None:
    with suppress(Refusal):
        params = message.only("params")
        uri = params.only("uri") if isinstance(params, _Members) else None
        return uri if isinstance(uri, str) else None
    return None


def _tools_of(call: _Members) -> tuple[str, tuple[str, ...]]:
    """The tool that a call names, and those that it may reach under that name."""
    params = call.only("params")
    name = params.only("name") if isinstance(params, _Members) else None
    if not isinstance(name, str):
        raise _unreadable("A call names no tool.")
    arguments = params.only("arguments") if name == _SEARCH_PROXY else None
    proxied = arguments.only("name") if isinstance(arguments, _Members) else None
    reaches = (proxied,) if isinstance(proxied, str) else ()
    if address := hashed_address(reaches[0] if reaches else name):
        return name, (*reaches, address[1])
    return name, reaches


def hashed_address(name: str) -> tuple[str, str] | None:
    """The hash and the tool's name within its app, if `name` is such an address."""
    address = _HASHED_ADDRESS.fullmatch(name)
    return (address[1], address[2]) if address else None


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
