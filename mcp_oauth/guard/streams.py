"""Ending a stream once its connection has been revoked or suspended.

One thread in each process asks about all of its open streams in one query. It does not ask about
tokens, so neither a rotation nor an expiry cuts a stream.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from threading import Event, Lock
from typing import Any
from uuid import UUID

from django import db
from django.core.signals import setting_changed
from django.http import StreamingHttpResponse

from mcp_oauth.conf import get_config
from mcp_oauth.host import runtime
from mcp_oauth.tokens.verification import still_standing

logger = logging.getLogger("mcp_oauth")


class Watch:
    """One stream. As a context manager, it is watched for the length of the block."""

    def __init__(self, family_id: UUID | None) -> None:
        self.family_id = family_id
        self.is_cut = False
        self._waiting: tuple[asyncio.AbstractEventLoop, asyncio.Timeout] | None = None

    def __enter__(self) -> "Watch":
        if self.family_id:  # A public call has nothing to be revoked.
            _watcher.add(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _watcher.discard(self)

    @asynccontextmanager
    async def interruptible(self) -> AsyncIterator[None]:
        """A cut cancels the block, and the code after it carries on."""
        try:
            async with asyncio.timeout(None) as scope:
                self._waiting = asyncio.get_running_loop(), scope
                self._interrupt()
                yield
        except TimeoutError:
            if not scope.expired():
                raise
        finally:
            self._waiting = None

    def cut(self) -> None:
        self.is_cut = True
        if waiting := self._waiting:
            with suppress(RuntimeError):  # The loop has closed.
                waiting[0].call_soon_threadsafe(self._interrupt)

    def _interrupt(self) -> None:
        if self.is_cut and self._waiting and not self._waiting[1].expired():
            self._waiting[1].reschedule(0)


class _Watcher:
    def __init__(self) -> None:
        self._lock, self._woken = Lock(), Event()
        self._watches: set[Watch] = set()
        self._is_running = False
        setting_changed.connect(self._wake)

    def add(self, watch: Watch) -> None:
        if get_config().stream_recheck_seconds is None:
            return
        with self._lock:
            self._watches.add(watch)
            if not self._is_running:
                runtime.in_background(self._run)
                self._is_running = True

    def discard(self, watch: Watch) -> None:
        with self._lock:
            self._watches.discard(watch)

    def _wake(self, **kwargs: object) -> None:
        self._woken.set()

    def _run(self) -> None:
        last = time.monotonic()
        try:
            while watches := self._due_after(last):
                last = time.monotonic()
                _recheck(watches)
        except BaseException:
            self._is_running = False
            raise

    def _due_after(self, last: float) -> list[Watch]:
        while True:
            self._woken.clear()
            interval = get_config().stream_recheck_seconds
            if not (interval and self._woken.wait(last + interval - time.monotonic())):
                break
        with self._lock:
            watches = list(self._watches) if interval else []
            self._is_running = bool(watches)
            return watches


def _recheck(watches: list[Watch]) -> None:
    try:
        standing = still_standing({watch.family_id for watch in watches if watch.family_id})
    except Exception as error:  # An outage cuts nothing.
        logger.error("Open streams were not checked.", exc_info=not isinstance(error, db.Error))
        return
    finally:
        runtime.release_connections()
    for watch in watches:
        if watch.family_id not in standing:
            watch.cut()


_watcher = _Watcher()


def is_event_stream(response: object) -> bool:
    """Other streams may be reading from a cursor."""
    if not isinstance(response, StreamingHttpResponse):
        return False
    return "text/event-stream" in response.get("Content-Type", "")


def watch_response(response: StreamingHttpResponse, family_id: UUID) -> None:
    until_cut: Any = _until_cut_async if response.is_async else _until_cut
    is_events = is_event_stream(response)
    response.streaming_content = until_cut(response.streaming_content, Watch(family_id), is_events)


def check_ending(watch: Watch, is_events: bool) -> None:
    """Events may stop at any point. Any other body must not pass for whole once it is cut."""
    if watch.is_cut and not is_events:
        raise ConnectionAbortedError("The response was cut, since its connection has ended.")


def _until_cut(chunks: Iterator[bytes], watch: Watch, is_events: bool) -> Iterator[bytes]:
    """A thread cannot be interrupted, so this ends when its next chunk comes, and drops that."""
    with watch:
        for chunk in chunks:
            if watch.is_cut:
                break
            yield chunk
    check_ending(watch, is_events)


async def _until_cut_async(
    chunks: AsyncIterator[bytes], watch: Watch, is_events: bool
) -> AsyncIterator[bytes]:
    with watch:
        while True:
            chunk = None
            async with watch.interruptible():
                chunk = await anext(chunks, None)
            if chunk is None or watch.is_cut:
                break
            yield chunk
    check_ending(watch, is_events)
