"""Editing a server's answer to tools/list on its way out, as JSON or as events.

This only informs the client. What cannot be read passes as it is, and calls are checked anyway.
"""

import json
from collections.abc import Callable, Iterable
from typing import Any

from mcp_oauth.guard.events import data_of, take_events

Tool = dict[str, Any]


class ListEditor:
    """Edits the answers with these ids, or with None, any that is a list of tools.

    `edit` returns a tool's new description, or None to hide it. With `only_looks`, it sees each
    tool, and the answer passes as it came.
    """

    def __init__(
        self,
        ids: Iterable[object] | None,
        edit: Callable[[Tool], Tool | None],
        only_looks: bool = False,
    ) -> None:
        self.only_looks = only_looks
        self._ids = None if ids is None else set(ids)
        self._edit = edit
        self.is_events = False
        self._held = bytearray()

    def feed(self, chunk: bytes, is_last: bool = False) -> bytes:
        """What can be sent so far."""
        ready = []
        if self.is_events:
            ready = [self._event(each) + end for each, end in take_events(self._held, chunk)]
        else:
            self._held += chunk
        if is_last:
            rest = bytes(self._held)
            ready.append(rest if self.is_events else self._json(rest) or rest)
        return b"".join(ready)

    def _is_wanted(self, message: object) -> bool:
        if not isinstance(message, dict):
            return False
        given = message.get("id")
        return self._ids is None or (not isinstance(given, list | dict) and given in self._ids)

    def _event(self, event: bytes) -> bytes:
        data = self._json(data_of(event))
        others = [line for line in event.splitlines() if not line.startswith(b"data:")]
        return b"\n".join([*others, b"data: " + data]) if data else event

    def _json(self, text: bytes) -> bytes | None:
        """None if it is to pass as it is."""
        try:
            parsed = json.loads(text)
        except (ValueError, RecursionError):
            return None
        messages = parsed if isinstance(parsed, list) else [parsed]
        answers = [each.get("result") for each in messages if self._is_wanted(each)]
        lists = [
            each
            for each in answers
            if isinstance(each, dict) and isinstance(each.get("tools"), list)
        ]
        for result in lists:
            tools = (self._edit(tool) for tool in result["tools"] if isinstance(tool, dict))
            result.update(tools=list(filter(None, tools)), cacheScope="private")
        return json.dumps(parsed).encode() if lists and not self.only_looks else None
