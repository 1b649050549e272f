"""Ending a stream once its connection has been revoked or suspended.

One thread in each process asks about all of its open streams, in one query for each schema. It
does not ask about tokens, so neither a rotation nor an expiry cuts a stream.
"""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from threading import Event, Lock
from uuid import UUID

from django import db
from django.core.signals import setting_changed

from mcp_oauth.conf import get_config
from mcp_oauth.host import runtime
from mcp_oauth.host.tenancy import Home
from mcp_oauth.tokens.verification import still_standing

logger = logging.getLogger("mcp_oauth")


class Watch:
    """One stream. As a context manager, it is watched for the length of the block."""

    def __init__(self, family_id: UUID | None, home: Home) -> None:
        self.home = home
        self.family_id = family_id
        self.is_cut = False
        self._waiting: tuple[asyncio.AbstractEventLoop, asyncio.Timeout] | None = None

    @property
    def is_needed(self) -> bool:
        """A public call has nothing to be revoked."""
        return self.family_id is not None and get_config().stream_recheck_seconds is not None

    def start(self) -> None:
        if self.is_needed:
            _watcher.add(self)

    def stop(self) -> None:
        _watcher.discard(self)

    def __enter__(self) -> None:
        self.start()

    def __exit__(self, *exception: object) -> None:
        self.stop()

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
                by_home = defaultdict(list)
                for watch in watches:
                    by_home[watch.home].append(watch)
                for home, own in by_home.items():
                    _recheck(own, home)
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


def _recheck(watches: list[Watch], home: Home) -> None:
    try:
        with home.entered():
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
