"""Who holds a thread or a database connection, and for how long. No other module decides that.

- A request has one thread for its blocking work: its worker under WSGI, and one of its own under
  ASGI. Nothing runs on a thread that other requests need.
- A connection belongs to a thread. It is given back before that thread waits on the network or on
  another worker, before a stream begins, and when a thread of ours ends. A connection that is in a
  transaction is the host's, and is left alone.
- Our writes commit whatever becomes of the host's transaction. They take a second connection for
  that, except on SQLite, which has one writer. It never comes from the pool, all of which may be
  held by requests that are waiting for their second.
- A thread of ours works in the schema of the one that started it.
- anyio's threads, which we do not start, are seen to in `anyio_threads.py`.
"""

import asyncio
import os
import sys
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from concurrent.futures import Future
from contextlib import ExitStack, asynccontextmanager
from contextvars import ContextVar
from functools import cache
from threading import Lock, Thread
from typing import Any, TypeVar

from asgiref.sync import ThreadSensitiveContext, sync_to_async
from django.db import connections, transaction

from mcp_oauth.host.tenancy import Home
from mcp_oauth.models import database
from mcp_oauth.models.orm import is_in_test_transaction
from mcp_oauth.strings.secrecy import conceals

T = TypeVar("T")
View = TypeVar("View", bound=Callable[..., Any])
_making_loop = Lock()
_is_beside_transaction = ContextVar("mcp_oauth_beside_transaction", default=False)


def release_connections(*, pooled_only: bool = False, but: Collection[str] = ()) -> None:
    """Give this thread's connections back. Only a pooled one costs nothing to have again."""
    for connection in connections.all(initialized_only=True):
        is_kept = connection.in_atomic_block or connection.alias in but
        if not is_kept and (getattr(connection, "pool", None) or not pooled_only):
            connection.close()


def giving_back(work: Callable[..., T], *args: Any, pooled_only: bool = False) -> T:
    """Do `work`, then give back the connections that it opened."""
    # The host may be reading from a cursor on these.
    hosts = [each.alias for each in connections.all(initialized_only=True) if each.connection]
    try:
        return work(*args)
    finally:
        release_connections(pooled_only=pooled_only, but=hosts)


async def in_request_thread(work: Callable[..., T], *args: Any, pooled_only: bool = False) -> T:
    """`giving_back`, for async code.

    Beside Django there is no thread for the request, and asgiref would use one for all callers.
    """
    async with ThreadSensitiveContext():
        return await sync_to_async(giving_back)(work, *args, pooled_only=pooled_only)


async def before_waiting() -> None:
    """Give back the connections that `pooled_only` has kept, if there can be any."""
    if not all(each["OPTIONS"].get("pool") for each in connections.settings.values()):
        await in_request_thread(release_connections)


@asynccontextmanager
async def request_beside_django() -> AsyncIterator[None]:
    """Give an ASGI app's request a thread, and close its connections, as Django would."""
    async with ThreadSensitiveContext():
        try:
            yield
        finally:
            await sync_to_async(release_connections)()


def in_background(work: Callable[..., T], *args: Any, must_finish: bool = False) -> Future[T]:
    """Start work that may outlive the request. The process waits for it only if it must finish."""
    future: Future[T] = Future()
    is_beside_transaction, home = _is_beside_transaction.get(), Home.current()

    @conceals
    def run() -> T:
        try:
            if is_beside_transaction:
                _leave_the_pool()
            with home.entered():
                return work(*args)
        finally:
            connections.close_all()

    def report() -> None:
        try:
            future.set_result(run())
        except BaseException as error:  # Or whoever waits for it would wait for ever.
            future.set_exception(error)

    Thread(target=report, daemon=not must_finish).start()
    return future


def _leave_the_pool() -> None:
    """This thread, and those that it starts, will open connections of their own."""
    _is_beside_transaction.set(True)
    for alias, each in connections.settings.items():
        if each["OPTIONS"].get("pool"):
            own = connections.create_connection(alias)
            own.settings_dict = {**each, "OPTIONS": {**each["OPTIONS"], "pool": None}}
            connections[alias] = own


def is_under_gevent() -> bool:
    """Its threads are one thread to asyncio, so one request's event loop breaks all the others."""
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))


@cache
def _shared_loop(process_id: int) -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()
    Thread(target=loop.run_forever, daemon=True).start()
    return loop


async def on_lasting_loop(work: Coroutine[Any, Any, T]) -> T:
    """Under WSGI a request's event loop ends with it, and so would every socket opened on it."""
    with _making_loop:
        loop = _shared_loop(os.getpid())
    return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))


def outside_transaction(work: Callable[..., T], *args: Any) -> T:
    """Do `work` outside the transaction of the host's view, if one is open.

    Inside, a rollback would undo it, and its rows would stay locked for as long as a tool runs.
    """
    # No other connection can see the rows of a TestCase.
    if not is_in_transaction() or has_one_writer() or is_in_test_transaction():
        return work(*args)
    marked = _is_beside_transaction.set(True)
    try:
        return in_background(work, *args, must_finish=True).result()
    finally:
        _is_beside_transaction.reset(marked)


def is_in_transaction() -> bool:
    return connections[database()].in_atomic_block


def has_one_writer() -> bool:
    return connections[database()].vendor == "sqlite"


def exempt_from_transactions(view: View) -> View:
    """A revocation has to commit although the request that caused it fails."""
    # Django adds to this set, which `wraps` has left shared with the view inside.
    vars(view).pop("_non_atomic_requests", None)
    for alias in connections:
        view = transaction.non_atomic_requests(alias)(view)
    return view


def atomic_aliases(view: Callable[..., Any]) -> list[str]:
    """The databases on which ATOMIC_REQUESTS would give this view a transaction."""
    exempt = getattr(view, "_non_atomic_requests", ())
    settings = connections.settings.items()
    return [alias for alias, each in settings if each["ATOMIC_REQUESTS"] and alias not in exempt]


def transactions(aliases: list[str]) -> ExitStack:
    with ExitStack() as stack:
        for alias in aliases:
            stack.enter_context(transaction.atomic(using=alias))
        return stack.pop_all()
