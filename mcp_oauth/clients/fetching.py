"""Every request to a URL that a client chose, and the limits on them."""

from datetime import datetime, timedelta
from typing import Any

from django.utils import timezone
from oauth2_provider.settings import oauth2_settings

from mcp_oauth.errors import Refusal
from mcp_oauth.reasons import Reason
from mcp_oauth.throttle import Limit

LAST_GOOD_COPY = timedelta(days=7)
_MAX_AGE_SECONDS = 86400

_PER_VISITOR = Limit("new documents for one visitor", 20, 600)
_ALL_STRANGERS = Limit("new documents for all anonymous visitors", 200, 600)
_PER_URL = Limit("fetches of one URL", 10, 60)
_AFTER_FAILURE = Limit("fetches after a failure", 1, 60)


def charge_visitor(address: str, user_id: object = None) -> None:
    """Signed-in users have allowances of their own, so strangers cannot use theirs up."""
    if user_id is not None:
        _PER_VISITOR.spend("user", str(user_id))
        return
    _PER_VISITOR.spend("address", address)
    _ALL_STRANGERS.spend()


def fetch(url: str) -> tuple[Any, datetime]:
    """A JSON document and the time at which it goes stale."""
    if _AFTER_FAILURE.wait(url) or not _PER_URL.take(url):
        raise Refusal(Reason.DOCUMENT_UNAVAILABLE, f"{url} was tried less than a minute ago.")
    try:
        document, max_age = oauth2_settings.CIMD_METADATA_FETCHER().fetch(url)
        return document, timezone.now() + timedelta(seconds=min(max_age, _MAX_AGE_SECONDS))
    except Exception as error:  # The fetcher is the host's choice and the content a stranger's.
        _AFTER_FAILURE.take(url)
        raise Refusal(Reason.DOCUMENT_UNAVAILABLE, f"{url}: {error}") from error


def is_fresh(expires: datetime | None) -> bool:
    return expires is not None and timezone.now() < expires


def may_stand_in(expires: datetime | None) -> bool:
    return expires is not None and timezone.now() < expires + LAST_GOOD_COPY
