"""How a request's tool calls ended, as read from the answer on its way out. Nothing is changed."""

import json
import time
from contextlib import suppress
from dataclasses import dataclass

from mcp_oauth.guard.events import are_events, data_of, take_events
from mcp_oauth.guard.tools import Message
from mcp_oauth.models import ToolCall
from mcp_oauth.refusals.errors import Refusal, UpstreamError

Outcome = ToolCall.Outcome

_MOST_HELD_BYTES = 16 * 2**20


@dataclass(frozen=True)
class Ended:
    outcome: str
    reason: str
    at: float  # By time.monotonic.


class Outcomes:
    def __init__(self, calls: list[Message]) -> None:
        self._calls = calls
        self._waiting: dict[object, list[int]] = {}
        for index, call in reversed(list(enumerate(calls))):
            self._waiting.setdefault(call.id, []).append(index)
        self._answered: dict[int, Ended] = {}
        self._held = bytearray()
        self._last_sent_at = 0.0
        self._is_events = False
        self._of_the_rest: Ended | None = None
        self.is_watched = False  # Whether anything will show us the answer.
        self.has_begun = False

    def refused(self, refusal: Refusal) -> None:
        is_failure = isinstance(refusal, UpstreamError) or refusal.reason.status >= 500
        self._end_the_rest(Outcome.FAILED if is_failure else Outcome.REFUSED, refusal.reason.code)

    def begin(self, status: int, content_type: str) -> None:
        self.has_begun, self._last_sent_at = True, time.monotonic()
        self._is_events = are_events(content_type)
        if status >= 300:
            self._end_the_rest(Outcome.FAILED, f"http_{status}")

    def feed(self, chunk: bytes) -> None:
        if self._of_the_rest or not chunk:
            return
        self._last_sent_at = time.monotonic()
        if not self._is_events:
            self._held += chunk  # It is read once the client has it.
        else:
            for event, _end in take_events(self._held, chunk):
                self._read(data_of(event))
        if len(self._held) > _MOST_HELD_BYTES:
            self._end_the_rest(Outcome.UNKNOWN, "answer_too_long")

    def at_the_end(self) -> list[Ended]:
        """One for each call."""
        self._read(data_of(bytes(self._held)) if self._is_events else bytes(self._held))
        if self._is_events or (self.is_watched and not self.has_begun):
            rest = Ended(Outcome.FAILED, "no_answer", time.monotonic())
        else:
            rest = Ended(Outcome.UNKNOWN, "", self._last_sent_at or time.monotonic())
        return [self._answered.get(i, self._of_the_rest or rest) for i in range(len(self._calls))]

    def _end_the_rest(self, outcome: str, reason: str) -> None:
        self._of_the_rest = self._of_the_rest or Ended(outcome, reason, time.monotonic())
        self._held.clear()

    def _read(self, text: bytes) -> None:
        with suppress(ValueError, RecursionError):
            parsed = json.loads(text)
            for message in parsed if isinstance(parsed, list) else [parsed]:
                if isinstance(message, dict) and ("result" in message or "error" in message):
                    self._note(message)

    def _note(self, answer: dict[str, object]) -> None:
        given, result = answer.get("id"), answer.get("result")
        key = given if isinstance(given, str | int) else None
        # A server need not echo an odd id as it came.
        if waiting := self._waiting.get(key) or self._waiting.get(None):
            if not isinstance(result, dict):
                outcome, reason = Outcome.FAILED, "protocol_error"
            else:
                outcome, reason = Outcome.ERROR if result.get("isError") else Outcome.DONE, ""
            self._answered[waiting.pop()] = Ended(outcome, reason, self._last_sent_at)
