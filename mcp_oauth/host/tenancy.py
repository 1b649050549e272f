"""Sites with a schema or a database for each customer.

A row of ours names its user by key, so that key must mean one person wherever the row is seen. It
does not if our tables are shared while each schema or database has a user table of its own.

django-tenants keeps the choice of schema on the connection, which belongs to one thread.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Self

from django.conf import settings
from django.contrib.auth import get_user_model
from django.db import connections, router
from django.db.models import Model

from mcp_oauth.conf import get_config
from mcp_oauth.models import TokenFamily, database
from mcp_oauth.models.orm import points_at_visible_users
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

_sound_schemas: set[tuple[str, str]] = set()


def schema() -> str:
    """The one that django-tenants, or a package like it, has chosen for this thread."""
    return str(getattr(connections[database()], "schema_name", ""))


@dataclass(frozen=True)
class Home:
    """The schema that a thread works in, for another thread or a later moment to use."""

    name: str = ""
    alias: str = ""
    tenant: Any = field(default=None, compare=False, repr=False)

    @classmethod
    def current(cls) -> Self:
        alias = database()
        connection = connections[alias]
        name, tenant = (getattr(connection, each, None) for each in ("schema_name", "tenant"))
        return cls(name or "", alias, tenant)

    def has_the_users_of(self, other: Self) -> bool:
        if self == other:
            return True
        are_shared = hasattr(settings, "TENANT_APPS") and not has_users_in_each_schema()
        return self.alias == other.alias and are_shared

    @contextmanager
    def entered(self) -> Iterator[None]:
        before = self.current()
        if self.tenant is None or before == self:
            yield
            return
        connection: Any = connections[database()]
        connection.set_tenant(self.tenant)
        try:
            yield
        finally:
            connection.set_tenant(before.tenant)


def has_users_in_each_schema() -> bool:
    return _is_listed(get_user_model(), "TENANT_APPS")


def has_tokens_in_each_schema() -> bool:
    return _is_listed(TokenFamily, "TENANT_APPS")


def lacks_our_tables() -> bool:
    """As the public schema does, if only the customers have them."""
    is_public = schema() == getattr(settings, "PUBLIC_SCHEMA_NAME", "public")
    return is_public and has_tokens_in_each_schema() and not _is_listed(TokenFamily, "SHARED_APPS")


def require_middleware_not_needed() -> None:
    """Beside Django nothing picks the customer's schema, and the public one has other people."""
    if get_config().issuers.placeholder and has_tokens_in_each_schema():
        raise Refusal(Reason.NO_SCHEMA_CHOSEN)


def _is_listed(model: type[Model], setting: str) -> bool:
    app = model._meta.app_config
    names = {app.name, f"{type(app).__module__}.{type(app).__name__}"}
    return not names.isdisjoint(getattr(settings, setting, ()))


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
