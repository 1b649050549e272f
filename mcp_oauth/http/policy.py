"""The Content-Security-Policy of our pages, whatever the host's middleware does with the header."""

import re
from collections.abc import ItemsView

from django.http import HttpResponse

HEADER = "Content-Security-Policy"
_SOURCES = "default-src 'self'; style-src 'self' 'nonce-{}'"
# A middleware that parses the header may know neither of these. pretix's raises on both.
_LIMITS = "base-uri 'none'; frame-ancestors 'none'"
# Browsers apply it to every redirect after the POST, and where the client's callback leads is not
# ours to know.
_FORM_ACTION = re.compile(r"(?:^|(?<=[;,]))\s*form-action(?![\w-])[^;,]*;?", re.IGNORECASE)


class Page(HttpResponse):
    """Middleware sees the policy's sources, which it may keep, add to or replace.

    The rest is settled in `items`, which Django's handlers call once all middleware has run.
    """

    def __init__(self, content: bytes, status: int, nonce: str) -> None:
        self._sources = _SOURCES.format(nonce)
        super().__init__(content, status=status, headers={HEADER: self._sources})

    def items(self) -> ItemsView[str, str]:
        others = {name: value for name, value in super().items() if name.lower() != HEADER.lower()}
        sources = _FORM_ACTION.sub("", self.get(HEADER, "")).strip(" ;,") or self._sources
        # After a comma comes a second policy, which nothing in the first can loosen.
        joint = "; " if sources == self._sources else ", "
        return (others | {HEADER: sources + joint + _LIMITS}).items()
