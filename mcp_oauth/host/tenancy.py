"""A row of ours names its user by key, so that key must mean one person wherever the row is seen.

It does not if our tables are shared while each schema or database has a user table of its own.
"""

from typing import Any

from django.contrib.auth import get_user_model
from django.db import connections, router

from mcp_oauth.models import TokenFamily, database
from mcp_oauth.models.orm import points_at_visible_users
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

_sound_schemas: set[tuple[str, str]] = set()


def schema() -> str:
    """The one that django-tenants, or a package like it, has chosen for this thread."""
    return str(getattr(connections[database()], "schema_name", ""))


def require_own_users() -> None:
    if not shares_database_with_users():
        raise Refusal(Reason.USERS_ELSEWHERE, "A router keeps the users in another database.")
    # Settings do not tell: a schema that lacks a table is silently given the public one.
    if (name := schema()) and (database(), name) not in _sound_schemas:
        if not points_at_visible_users(TokenFamily):
            raise Refusal(Reason.USERS_ELSEWHERE, f"In the schema {name}.")
        _sound_schemas.add((database(), name))


def shares_database_with_users() -> bool:
    ours, theirs = database(), router.db_for_write(get_user_model())
    return ours == theirs or _whereabouts(ours) == _whereabouts(theirs)


def _whereabouts(alias: str) -> list[Any]:
    given = connections.settings[alias]
    search_path = given["OPTIONS"].get("options")
    return [*(given[key] for key in ("HOST", "PORT", "NAME", "USER")), search_path]
