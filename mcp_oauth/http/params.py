"""The normalising layer: every way in which a client may spell a request ends here.

Padding, repeats that agree, empty values and the case of keywords are forgiven. Repeats that
disagree are not, since we would have to guess which was meant.
"""

import json
import re
from collections.abc import Iterable
from typing import Any, Self
from urllib.parse import parse_qsl

from django.core.exceptions import BadRequest, SuspiciousOperation, TooManyFieldsSent
from django.http import HttpRequest
from django.http.multipartparser import MultiPartParserError

from mcp_oauth.conf import get_config
from mcp_oauth.http.body import read_body, too_large
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris

MAX_BODY_BYTES = 64 * 1024
MAX_FIELD_LENGTH = 8192
MAX_FIELDS = 100
MAX_JSON_DEPTH = 20
_LISTS = ("scope", "resource")
_CONTROL = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")


class Params:
    def __init__(self, pairs: Iterable[tuple[str, str]]) -> None:
        self._values: dict[str, list[str]] = {}
        for name, value in pairs:
            if len(value) > MAX_FIELD_LENGTH:
                field = name if re.fullmatch("[a-z_]{1,25}", name) else "A field"
                raise malformed(f"{field} is longer than {MAX_FIELD_LENGTH} characters.")
            self._values.setdefault(name.strip(), []).append(value)

    @classmethod
    def from_body(cls, request: HttpRequest) -> Self:
        """The query string is left out: logs keep it, so no secret may be taken from there."""
        body = read_body(request, MAX_BODY_BYTES)
        if request.content_type == "multipart/form-data":
            return cls(_django_form(request))
        text = body.decode("utf-8-sig", errors="replace")
        return cls(_json_pairs(text) if text.lstrip().startswith(("{", "[")) else _pairs(text))

    @classmethod
    def from_browser(cls, request: HttpRequest, *, query_only: bool = False) -> Self:
        query = request.META.get("QUERY_STRING", "")
        if len(query) > MAX_BODY_BYTES:
            raise too_large(MAX_BODY_BYTES)
        posted = [] if query_only else _django_form(request)
        return cls([*_pairs(query), *posted])

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def pairs(self, *names: str) -> list[tuple[str, str]]:
        return [(name, value) for name in names for value in self._values.get(name, [])]

    def get(self, name: str) -> str | None:
        return _single(name, self._all(name))

    def require(self, name: str) -> str:
        if value := self.get(name):
            return value
        raise Refusal(Reason.MISSING_PARAMETER, f"Send {name}.")

    def keyword(self, name: str) -> str:
        if value := _single(name, [value.lower() for value in self._all(name)]):
            return value
        raise Refusal(Reason.MISSING_PARAMETER, f"Send {name}.")

    def verbatim(self, name: str) -> str | None:
        """The client's own text, which goes back exactly as it came."""
        return _single(name, [value for value in self._values.get(name, []) if value])

    def state(self) -> str | None:
        return self.verbatim("state")

    def scopes(self) -> list[str]:
        # Commas are GitHub's habit; a plus sign or %20 is a blank that was encoded twice.
        names = re.split(r"(?:[\s,+]|%20)+", " ".join(self._values.get("scope", [])))
        return [name for name in dict.fromkeys(names) if name]

    def resource(self) -> str | None:
        values = self._all("resource")
        named = get_config().resource_named
        if len(values) > 1 and len({named(v) or uris.canonical(v) or v for v in values}) > 1:
            raise Refusal(Reason.UNKNOWN_RESOURCE, "A token has one audience; several were named.")
        return values[0] if values else None

    def code_challenge(self) -> str:
        challenge = (self.get("code_challenge") or "").rstrip("=")
        challenge = challenge.translate(str.maketrans("+/", "-_"))  # Base64 for base64url.
        methods = {value.upper() for value in self._all("code_challenge_method")}
        if methods != {"S256"} or not re.fullmatch(r"[A-Za-z0-9_-]{43}", challenge):
            raise Refusal(Reason.PKCE_REQUIRED)
        return challenge

    def code_verifier(self) -> str:
        verifier = self.require("code_verifier")
        if len(verifier) < 43:  # RFC 7636 §4.1: a short one could be found from its challenge.
            raise Refusal(Reason.PKCE_MISMATCH, "It is shorter than 43 characters.")
        return verifier

    def _all(self, name: str) -> list[str]:
        # RFC 6749 §3.1: a parameter without a value counts as omitted.
        values = [trimmed for value in self._values.get(name, []) if (trimmed := value.strip())]
        return [plain(name, value) for value in values]


def check_form(request: HttpRequest) -> None:
    """Hold a page's form to the limits, before anything else parses it."""
    read_body(request, MAX_BODY_BYTES, may_be_parsed=True)
    Params(_django_form(request))


def json_body(request: HttpRequest) -> Any:
    try:
        # From bytes, json finds the encoding and skips a byte-order mark.
        parsed = json.loads(read_body(request, MAX_BODY_BYTES))
    except (ValueError, RecursionError):
        raise Refusal(Reason.BAD_METADATA, "The body is not JSON in UTF-8.") from None
    level = [parsed]
    for _depth in range(MAX_JSON_DEPTH):
        nested = (
            v.values() if isinstance(v, dict) else v for v in level if type(v) in (dict, list)
        )
        if not (level := [child for children in nested for child in children]):
            return parsed
    raise Refusal(Reason.BAD_METADATA, f"It is nested more than {MAX_JSON_DEPTH} deep.")


def _pairs(encoded: str) -> list[tuple[str, str]]:
    try:
        return parse_qsl(
            encoded, keep_blank_values=True, errors="surrogateescape", max_num_fields=MAX_FIELDS
        )
    except ValueError:
        raise _too_many_fields() from None


def _json_pairs(text: str) -> list[tuple[str, str]]:
    """A flat object, with numbers as they were written and repeated names kept."""
    try:
        members = json.loads(text, object_pairs_hook=tuple, parse_int=str, parse_float=str)
    except (ValueError, RecursionError):
        members = None
    if not isinstance(members, tuple):
        raise malformed("Send a form, or a flat JSON object.")
    pairs = []
    for name, given in members:
        for value in given if name in _LISTS and isinstance(given, list) else [given]:
            if not isinstance(value, str | bool | None):
                raise malformed("Send a form, or a flat JSON object.")
            pairs.append((name, json.dumps(value) if isinstance(value, bool) else value or ""))
    if len(pairs) > MAX_FIELDS:
        raise _too_many_fields()
    return pairs


def _django_form(request: HttpRequest) -> list[tuple[str, str]]:
    if request.encoding:  # From the Content-Type, which may name any of Python's codecs.
        request.encoding = "utf-8"
    try:
        pairs = [(name, value) for name, values in request.POST.lists() for value in values]
    except TooManyFieldsSent:
        raise _too_many_fields() from None
    except (MultiPartParserError, SuspiciousOperation, BadRequest, LookupError, ValueError):
        raise malformed("The form cannot be read.") from None
    # The consent page has a box for each scope, however many there are.
    if sum(name != "grant" for name, _value in pairs) + len(request.FILES) > MAX_FIELDS:
        raise _too_many_fields()
    return pairs


def _too_many_fields() -> Refusal:
    return malformed(f"It has more than {MAX_FIELDS} fields.")


def plain(name: str, value: str) -> str:
    if len(value) > MAX_FIELD_LENGTH:
        raise malformed(f"{name} is longer than {MAX_FIELD_LENGTH} characters.")
    if _CONTROL.search(value):
        raise malformed(f"{name} holds a control character, or is not UTF-8.")
    return value


def _single(name: str, values: list[str]) -> str | None:
    if len(set(values)) > 1:
        raise malformed(f"{name} was sent twice, with different values.")
    return values[0] if values else None


def malformed(detail: str) -> Refusal:
    return Refusal(Reason.MALFORMED_REQUEST, detail)
