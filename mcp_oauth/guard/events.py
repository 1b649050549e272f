"""Cutting a stream of server-sent events into whole ones."""

import re

_END = re.compile(rb"\r\n\r\n|\n\n|\r\r")


def are_events(content_type: str) -> bool:
    return "text/event-stream" in content_type


def take_events(held: bytearray, chunk: bytes) -> list[tuple[bytes, bytes]]:
    """Those that the chunk completes, each with the blank line that ends it. The rest is held."""
    # What is held has been searched, except for an event's end that this chunk completes.
    unsearched = max(len(held) - 3, 0)
    held += chunk
    events, taken = [], 0
    while end := _END.search(held, max(taken, unsearched)):
        events.append((bytes(held[taken : end.start()]), bytes(end[0])))
        taken = end.end()
    del held[:taken]
    return events


def data_of(event: bytes) -> bytes:
    return b"\n".join(line[5:] for line in event.splitlines() if line.startswith(b"data:"))
