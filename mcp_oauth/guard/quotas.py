"""CALL_LIMITS."""

from collections.abc import Iterator
from contextlib import ExitStack

from mcp_oauth.conf import get_config
from mcp_oauth.conf.calls import Quota
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.tokens.access import Access


def spend(calls: int, access: Access, connection: str, address: str) -> None:
    """Count them against each limit, or against none. A public call has no `connection`."""
    with ExitStack() as refunds:
        for quota in get_config().call_limits:
            limit = Limit(f"calls by {quota.name} a {quota.period}", quota.count, quota.seconds)
            for subject in _subjects(quota, access, connection, address):
                if not limit.take(subject, uses=calls):
                    raise _refusal(quota, calls, limit.wait(subject, uses=calls))
                refunds.callback(limit.give_back, subject, uses=calls)
        refunds.pop_all()


def _subjects(quota: Quota, access: Access, connection: str, address: str) -> Iterator[str]:
    if quota.kind == "resource":
        yield access.resource
    elif not connection:
        if quota.kind == "anonymous":
            yield address
    elif quota.kind == "connection":
        yield connection
    elif quota.kind == "user":
        yield f"client {access.client_id}" if access.user.pk is None else f"user {access.user.pk}"
    elif quota.kind == "context":
        chosen = access.context.get(quota.name.partition(".")[2])
        values = chosen if isinstance(chosen, list) else [chosen]
        # A key may be a number in one context and text in another.
        yield from sorted({str(each) for each in values if each not in (None, "")})


def _refusal(quota: Quota, calls: int, seconds: int) -> Refusal:
    rule = f"The limit for {quota.name!r} is {quota.count} per {quota.period}."
    if calls > quota.count:
        return Refusal(Reason.CALL_LIMITED, f"{rule} Send fewer at once.")
    seconds = seconds or 1
    words = f"{rule} Try again in {seconds} seconds, and not before."
    return Refusal(Reason.CALL_LIMITED, words, retry_after=seconds)
