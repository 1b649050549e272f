"""Every request to a URL that a client chose, and the limits on them."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from threading import Lock
from typing import Any
from urllib.parse import urlsplit

from django.utils import timezone

from mcp_oauth.clients import egress, toolkit
from mcp_oauth.conf import get_config
from mcp_oauth.host import runtime, tenancy
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings.secrecy import quoted_url

LAST_GOOD_COPY = timedelta(days=7)
_MAX_AGE_SECONDS = 86400

_PER_VISITOR = Limit("new documents for one visitor", 20, 600)
_ALL_STRANGERS = Limit("new documents for all anonymous visitors", 200, 600)
_PER_URL = Limit("fetches of one URL", 10, 60)
_AFTER_FAILURE = Limit("fetches after a failure", 1, 60)


@dataclass(frozen=True)
class Visitor:
    """Who causes a fetch. A stranger is not signed in, and names a client that nobody uses."""

    address: str
    user_id: object = None
    is_stranger: bool = False
    schema: str = field(default_factory=tenancy.schema)  # Each may have a user with this key.

    @property
    def name(self) -> tuple[str, str]:
        if self.user_id is None:
            return "address", self.address
        return f"user{self.schema}", str(self.user_id)


class _Slots:
    """This process's fetches. A slow one keeps its thread, so nobody may take them all."""

    TOTAL, FOR_STRANGERS, FOR_ONE_VISITOR = 32, 16, 4

    def __init__(self) -> None:
        self._lock = Lock()
        self._held: list[Visitor] = []

    def take(self, visitor: Visitor) -> None:
        with self._lock:
            own = sum(each.name == visitor.name for each in self._held)
            strangers = sum(each.is_stranger for each in self._held) if visitor.is_stranger else 0
            if own >= self.FOR_ONE_VISITOR or strangers >= self.FOR_STRANGERS:
                raise Refusal(Reason.RATE_LIMITED, "Limit: fetches under way.", retry_after=10)
            if len(self._held) >= self.TOTAL:
                raise Refusal(Reason.DOCUMENT_UNAVAILABLE, "Too many fetches are under way.")
            self._held.append(visitor)

    def release(self, visitor: Visitor) -> None:
        with self._lock:
            self._held.remove(visitor)


_slots = _Slots()


def is_possible() -> bool:
    """Whether anything here keeps a stranger's URL from reaching a private address."""
    return bool(get_config().egress_proxy) or toolkit.has_fetcher()


def charge(visitor: Visitor) -> None:
    """Signed-in users have allowances of their own, so strangers cannot use theirs up."""
    _PER_VISITOR.spend(*visitor.name)
    if visitor.is_stranger:
        _ALL_STRANGERS.spend()


def fetch(url: str, visitor: Visitor, client_id: str) -> tuple[Any, datetime]:
    """A JSON document for this client, and the time at which it goes stale."""
    # Anyone can give another's URL as their jwks_uri, so a client in use has its own allowance.
    account = "" if visitor.is_stranger else client_id
    shown = quoted_url(url)
    if not is_possible():
        why = "Without EGRESS_PROXY, fetching needs django-oauth-toolkit 3.4 or later."
        raise Refusal(Reason.DOCUMENT_UNAVAILABLE, f"{shown} is not pinned. {why}")
    _slots.take(visitor)  # First, or a visitor with no slot could use up a URL's allowance.
    try:
        if _AFTER_FAILURE.wait(url) or not _PER_URL.take(url, account):
            raise Refusal(Reason.DOCUMENT_UNAVAILABLE, f"{shown} was tried less than a minute ago.")
        # In a thread: the fetcher's time-out is for each read, so a trickle could hold a worker.
        future = runtime.in_background(_download, url)
    except BaseException:
        _slots.release(visitor)
        raise
    future.add_done_callback(lambda _: _slots.release(visitor))
    runtime.release_connections(pooled_only=True)
    try:
        document, max_age = future.result(2 * toolkit.limit("CIMD_FETCH_TIMEOUT_SECONDS"))
        return document, timezone.now() + timedelta(seconds=min(max_age, _MAX_AGE_SECONDS))
    except Exception as error:  # The fetcher is the host's choice and the content a stranger's.
        _AFTER_FAILURE.take(url)
        query = urlsplit(url).query
        problem = str(error).replace(query, "…") if query else str(error)
        raise Refusal(Reason.DOCUMENT_UNAVAILABLE, f"{shown}: {problem or 'Too slow.'}") from error


def _download(url: str) -> Any:
    if proxy := get_config().egress_proxy:
        return egress.fetch_through(proxy, url)
    return toolkit.fetch(url)


def is_fresh(expires: datetime | None) -> bool:
    return expires is not None and timezone.now() < expires


def may_stand_in(expires: datetime | None) -> bool:
    return expires is not None and timezone.now() < expires + LAST_GOOD_COPY
