"""Database connections in anyio's threads, where the SDK and FastMCP run sync tools.

Nothing closes those, so each thread would keep one, and lose it for good when it is retired. A
thread may be running someone else's tool by the time a request ends, so no other thread may close
its connections. Each is instead given a job that does so, which it can take only when it is idle.
"""

import asyncio
import threading
from contextlib import suppress
from contextvars import Context
from typing import Any

from anyio import from_thread, to_thread
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from mcp_oauth.host import runtime

SWEEP_SECONDS = 1.0
_holders: dict[threading.Thread, set[BaseDatabaseWrapper]] = {}
_sweepers: dict[asyncio.AbstractEventLoop, asyncio.Task[None]] = {}


@receiver(connection_created)
def _note_holder(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    with suppress(RuntimeError):  # This is not one of anyio's threads.
        from_thread.run_sync(_keep_in_mind, threading.current_thread(), connection)


def _keep_in_mind(thread: threading.Thread, connection: BaseDatabaseWrapper) -> None:
    """A tool may outlive its request, and a TokenVerifier never sees a request end."""
    _holders.setdefault(thread, set()).add(connection)
    if (loop := asyncio.get_running_loop()) not in _sweepers:
        _sweepers[loop] = loop.create_task(_sweep(), context=Context())


async def _sweep() -> None:
    try:
        while _holders:
            await asyncio.sleep(SWEEP_SECONDS)
            await release_connections()
    finally:
        del _sweepers[asyncio.get_running_loop()]


async def release_connections() -> None:
    """Give back those of every thread that is not running a tool."""
    if _holders:  # anyio picks the thread that finished last, which is usually the only holder.
        await to_thread.run_sync(_release_own)
    if holders := list(_holders):
        threads = sum(type(each) is type(holders[0]) for each in threading.enumerate())
        idle = threads - to_thread.current_default_thread_limiter().borrowed_tokens
        await asyncio.gather(*(to_thread.run_sync(_release_own) for _ in range(idle)))


def _release_own() -> None:
    _holders.pop(threading.current_thread(), None)
    runtime.release_connections()
    for retired in [each for each in list(_holders) if not each.is_alive()]:
        for connection in _holders.pop(retired, ()):
            connection.inc_thread_sharing()
            connection.close()
