"""What a deletion takes along, quickly even for thousands of tokens. Migrations name these.

They only tell the collector what to do: admin also calls them to draw its confirmation page.
"""

from typing import Any

from django.db import models


class LazyRule:
    """An `on_delete` that is given its rows unread."""

    lazy_sub_objs = True  # Or Django loads the rows to see whether there are any.

    def deconstruct(self) -> tuple[str, tuple[()], dict[str, Any]]:
        return f"{type(self).__module__}.{type(self).__name__}", (), {}


class CascadeUnread(LazyRule):
    """Deletes in one statement, with no signals. Admin's confirmation page lists none of the rows.

    CASCADE loads every row for that page, and also to delete it if any app listens to all models.
    """

    def __call__(self, collector: Any, field: Any, sub_objs: Any, using: str) -> None:
        relations = sub_objs.model._meta.get_fields(include_hidden=True)
        if any(each.auto_created and not each.concrete for each in relations):
            models.CASCADE(collector, field, sub_objs, using)  # A model of the host's points here.
        else:
            collector.fast_deletes.append(sub_objs)


def cascade_with_titles(collector: Any, field: Any, sub_objs: Any, using: str) -> None:
    """For families, whose titles would cost admin's confirmation page a query each."""
    if sub_objs.query.select_related:  # Only admin's collector asks for that.
        sub_objs = sub_objs.select_related("user", "client")
    models.CASCADE(collector, field, sub_objs, using)


def withdraw_client_credentials(collector: Any, field: Any, sub_objs: Any, using: str) -> None:
    """A client outlives the user whom its own tokens acted for, since others may sign in with it.

    It loses that grant, or it would go on as a service that CAN_AUTHORIZE is not asked about.
    """
    grants = sub_objs.model._meta.get_field("grant_types")
    for client in sub_objs:
        kept = tuple(name for name in client.grant_types if name != "client_credentials")
        collector.add_field_update(grants, kept, [client])
        collector.add_field_update(field, None, [client])
