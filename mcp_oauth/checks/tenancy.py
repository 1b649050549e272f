"""Whether settings keep our tables where the users are. `host/tenancy.py` asks the database."""

from collections.abc import Iterator

from django.core.checks import CheckMessage, Error, Warning

from mcp_oauth.host import tenancy
from mcp_oauth.refusals.reasons import Reason


def check() -> Iterator[CheckMessage]:
    users, ours = tenancy.has_users_in_each_schema(), tenancy.has_tokens_in_each_schema()
    is_apart = users and not ours
    if is_apart or not _shares_database():
        reason = Reason.USERS_ELSEWHERE
        yield Error(reason.summary, hint=reason.advice, id="mcp_oauth.E008")
    elif ours and not users:
        yield Warning(
            "The users are shared, but a new password ends connections in one schema only.",
            hint="List mcp_oauth in SHARED_APPS alone, or call revoke_connections in each schema.",
            id="mcp_oauth.W026",
        )


def _shares_database() -> bool:
    try:
        return tenancy.shares_database_with_users()
    except Exception:  # A router may need a request's tenant. It is asked again in each.
        return True
