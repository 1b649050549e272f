"""Bookkeeping, which waits until the client has its answer and then takes one commit.

It is kept for the request's thread, on which Django sends both of its signals.
"""

import logging
import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

from django import db
from django.core.signals import request_finished, request_started

from mcp_oauth.host import runtime
from mcp_oauth.host.tenancy import Home
from mcp_oauth.models import atomic
from mcp_oauth.models.orm import Update, update_together
from mcp_oauth.strings.secrecy import conceals

logger = logging.getLogger("mcp_oauth")

Work = Callable[[], object]


@dataclass
class _Pending:
    home: Home = field(default_factory=Home)
    updates: list[Update] = field(default_factory=list)
    writes: list[Work] = field(default_factory=list)
    at_end: list[Work] = field(default_factory=list)


class _Requests(threading.local):
    def __init__(self) -> None:
        self.open: list[_Pending] = []  # A view may make a request of its own, in process.


_requests = _Requests()


def connect() -> None:
    request_started.connect(begin)
    # Django's receiver goes after ours, which would otherwise open a connection that nobody closes.
    was_connected = request_finished.disconnect(db.close_old_connections)
    request_finished.connect(end)
    if was_connected:
        request_finished.connect(db.close_old_connections)


def begin(**kwargs: object) -> None:
    _requests.open.append(_Pending())


def write(work: Work) -> None:
    """Outside a request it is done at once. It never raises."""
    if _requests.open:
        pending = _requests.open[-1]
        pending.home = Home.current()
        pending.writes.append(work)
    else:
        _commit([], [work], Home())


def update(updates: list[Update]) -> None:
    """Like `write`, but quicker, for what a crash of the database may lose."""
    if _requests.open:
        pending = _requests.open[-1]
        pending.home = Home.current()
        pending.updates += updates
    else:
        _commit(updates, [], Home())


def at_end(work: Work) -> None:
    """For work that needs the whole answer. What it gives to `write` joins the one commit."""
    if _requests.open:
        _requests.open[-1].at_end.append(work)


def before_streaming() -> None:
    """A stream that answers no tool call may stay open for hours."""
    if _requests.open and not _requests.open[-1].at_end:
        _flush(_requests.open[-1])
    runtime.release_connections()


@conceals
def settle() -> None:
    """Do all of it now. Under ASGI, Django sends no signal after a stream that raises."""
    if _requests.open:
        pending = _requests.open[-1]
        while pending.at_end:
            _without_failing(pending.at_end.pop(0))
        _flush(pending)


def end(**kwargs: object) -> None:
    try:
        settle()
    finally:
        del _requests.open[-1:]


def _flush(pending: _Pending) -> None:
    updates, pending.updates = pending.updates, []
    writes, pending.writes = pending.writes, []
    if updates or writes:
        _commit(updates, writes, pending.home)


def _commit(updates: list[Update], writes: list[Work], home: Home) -> None:
    def together() -> None:
        # Alone, the updates are their own transaction. In another, a failure needs a savepoint.
        needs_block = writes or runtime.is_in_transaction()
        with home.entered(), atomic() if needs_block else nullcontext():
            if updates:
                update_together(updates, may_be_lost=True)
            for work in writes:
                work()

    is_done = _without_failing(lambda: runtime.outside_transaction(together))
    if not is_done and updates and writes:  # A last use may give way to a lock, and a row need not.
        _commit([], writes, home)


def _without_failing(work: Work) -> bool:
    try:
        work()
    except Exception as error:
        is_outage = isinstance(error, db.OperationalError)
        logger.error("A call's bookkeeping failed: %r", type(error), exc_info=not is_outage)
        return False
    return True
