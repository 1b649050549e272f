"""Text that came from outside, made safe to store, log and show."""

import re


def printable(text: object, limit: int = 255) -> str:
    """One line, without the control and direction marks that forge logs, terminals and names."""
    head = str(text)[: limit * 4]
    kept = "".join(char for char in head if char.isprintable() or char.isspace())
    return " ".join(kept.split())[:limit]


def header_safe(text: str) -> str:
    """Keep to the characters that RFC 6749 §5.2 allows in error_description."""
    return re.sub(r"[^\x20-\x21\x23-\x5b\x5d-\x7e]", "?", text.replace('"', "'"))
