"""Reading typed values out of a settings dict while collecting what is wrong with it."""

import re
from collections.abc import Callable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from django.utils.module_loading import import_string

from mcp_oauth.strings import uris

CENTURY = 100 * 365 * 86400  # Beyond this, dates overflow in some databases.


class Reader:
    """Each method returns a harmless value when the setting is wrong, so that reading goes on."""

    def __init__(self, raw: object, where: str, problems: list[tuple[str, str]]) -> None:
        self.where = where
        self.problems = problems
        self.raw: Mapping[str, Any] = raw if isinstance(raw, Mapping) else {}
        self.known: list[str] = []
        if not isinstance(raw, Mapping):
            problems.append((f"{where} is not a dict.", "Make it one."))

    def child(self, raw: object, key: str, index: object) -> "Reader":
        return Reader(raw, f"{self.where}[{key!r}][{index!r}]", self.problems)

    def fail(self, key: str, what: str, remedy: str) -> None:
        self.problems.append((f"{self.where}[{key!r}] {what}.", remedy))

    def get(self, key: str, default: Any, valid: Callable[[Any], object], expected: str) -> Any:
        self.known.append(key)
        value = self.raw.get(key, default)
        if value is default or valid(value):
            return value
        self.fail(key, "is not valid", f"Give {expected}.")  # Not the value: it may be a secret.
        return default

    def require(self, key: str, remedy: str) -> None:
        if key not in self.raw or self.raw[key] == "":
            self.fail(key, "is missing", remedy)

    def text(self, key: str, default: str = "") -> str:
        return str(self.get(key, default, lambda value: isinstance(value, str), "a string"))

    def flag(self, key: str, default: bool) -> bool:
        return bool(self.get(key, default, lambda value: isinstance(value, bool), "True or False"))

    def choice(self, key: str, default: str, choices: Sequence[str]) -> str:
        return str(self.get(key, default, choices.__contains__, f"one of {', '.join(choices)}"))

    def number(self, key: str, default: float, *, or_zero: bool = False) -> float:
        def valid(value: object) -> bool:
            return _is_positive(value) or (or_zero and value == 0)

        return float(self.get(key, default, valid, "a positive number" + or_zero * ", or 0"))

    def limit(self, key: str, default: float | None) -> float | None:
        value: float | None = self.get(
            key, default, lambda v: v is None or _is_positive(v), "a positive number, or None"
        )
        return value

    def strings(self, key: str, default: Sequence[str] = ()) -> tuple[str, ...]:
        return tuple(self.get(key, default, is_string_list, "a list of strings"))

    def mapping(self, key: str, default: Mapping[str, Any] | None = None) -> Mapping[str, Any]:
        def valid(value: object) -> bool:
            return isinstance(value, Mapping) and is_string_list(list(value))

        return dict(self.get(key, default or {}, valid, "a dict whose keys are strings"))

    def named_entries(self, key: str) -> Mapping[str, Any]:
        entries = self.mapping(key)
        if not all(re.fullmatch(r"[\w.-]{1,50}", name, re.ASCII) for name in entries):
            self.fail(key, "has a bad name", "Use up to 50 letters, digits, dots or dashes.")
        return entries

    def url(self, key: str, default: str = "") -> str:
        def valid(value: object) -> bool:
            return isinstance(value, str) and uris.is_secure(value) and "?" not in value

        expected = "an https URL (http only on loopback) with no query, fragment or user name"
        return str(self.get(key, default, valid, expected))

    def function(self, key: str) -> Callable[..., object] | None:
        value = self.get(key, None, lambda v: callable(v) or isinstance(v, str), "a dotted path")
        try:
            found = import_string(value) if isinstance(value, str) else value
        except ImportError as error:
            self.fail(key, f"cannot be imported ({error})", "Correct the dotted path.")
            return None
        if value is not None and not callable(found):
            self.fail(key, "does not name a function", "Correct the dotted path.")
        return found if callable(found) else None

    def reject_unknown_keys(self) -> None:
        for key in self.raw:
            if key not in self.known:
                nearest = get_close_matches(str(key).upper(), self.known, n=1, cutoff=0)
                self.fail(key, "is not a setting", f"Did you mean {nearest[0]!r}?")


def is_string_list(value: object) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)


def _is_positive(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and 0 < value <= CENTURY
