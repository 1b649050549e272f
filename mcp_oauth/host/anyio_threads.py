"""Database connections in anyio's threads, where the SDK and FastMCP run sync tools.

Nothing closes those, so each thread would keep one, and lose it for good when it is retired. A
thread may be running someone else's tool by the time a request ends, so no other thread may close
its connections. Each is instead given a job that does so, which it can take only when it is idle.
"""

import asyncio
import threading
from typing import Any

from anyio import from_thread, to_thread
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from mcp_oauth.host import runtime

_holders: dict[threading.Thread, set[BaseDatabaseWrapper]] = {}


@receiver(connection_created)
def _note_holder(connection: BaseDatabaseWrapper, **kwargs: Any) -> None:
    try:
        from_thread.run_sync(lambda: None)
    except RuntimeError:  # This is not one of anyio's threads.
        return
    _holders.setdefault(threading.current_thread(), set()).add(connection)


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
