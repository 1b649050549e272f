"""The base of every migration of ours, since workers keep serving while it runs.

Django holds a migration's locks until it ends. On PostgreSQL that deadlocks with a worker that
reads the same tables in another order. And a statement that waits for a table makes every worker
wait behind it, on MariaDB too. So on a database server:

- Each statement is a transaction of its own.
- A change to a table waits only briefly for its lock, lets the workers by, and tries again.
- A change that an interrupted run has already made is passed over.

That leaves two duties to a migration's author. Python code must be safe to run twice, and no
statement or transaction may lock two tables that workers use, as a foreign key constraint can.
"""

import logging
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from django.core.management import CommandError
from django.db import DatabaseError, connections, migrations, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.base.schema import BaseDatabaseSchemaEditor
from django.db.migrations.state import ProjectState

from mcp_oauth.models.failures import error_code
from mcp_oauth.models.transactions import database

logger = logging.getLogger("mcp_oauth")

PAUSE_SECONDS = 1.0
ATTEMPTS = 200

_CHANGES_SCHEMA = re.compile(r"\s*(ALTER|CREATE|DROP|SET CONSTRAINTS)\b", re.IGNORECASE)
_DROPS = re.compile(r"\bDROP (TABLE|COLUMN|INDEX|CONSTRAINT|FOREIGN KEY)\b", re.IGNORECASE)

# PostgreSQL's states, and the error numbers of MariaDB and MySQL.
_LOCK_NOT_GIVEN = {"55P03", "40P01", 1205, 1213}
_ALREADY_THERE = {"42P07", "42701", "42710", 1050, 1060, 1061, 1826, 3822}
_ALREADY_GONE = {"42P01", "42703", "42704", 1051, 1091}


class OnlineMigration(migrations.Migration):
    def __init__(self, name: str, app_label: str) -> None:
        super().__init__(name, app_label)
        # SQLite has one lock for the whole file, and takes several statements to alter a table.
        # Django reads this from the instance, though its stubs declare it for the class.
        self.atomic = connections[database()].vendor == "sqlite"  # type: ignore[misc]

    def apply(
        self,
        project_state: ProjectState,
        schema_editor: BaseDatabaseSchemaEditor,
        collect_sql: bool = False,
    ) -> ProjectState:
        if not collect_sql:
            self._refuse_foreign_tables(project_state, schema_editor.connection)
        with _statement_by_statement(schema_editor):
            return super().apply(project_state, schema_editor, collect_sql)

    def unapply(
        self,
        project_state: ProjectState,
        schema_editor: BaseDatabaseSchemaEditor,
        collect_sql: bool = False,
    ) -> ProjectState:
        with _statement_by_statement(schema_editor):
            return super().unapply(project_state, schema_editor, collect_sql)

    def _refuse_foreign_tables(self, before: ProjectState, connection: BaseDatabaseWrapper) -> None:
        """A table that only shares its name with one of ours is not an interrupted run's work."""
        tables = connection.introspection.table_names()
        for operation in self.operations:
            if not isinstance(operation, migrations.CreateModel):
                continue
            table = f"{self.app_label}_{operation.name_lower}"
            if table not in tables:
                continue
            with connection.cursor() as cursor:
                found = connection.introspection.get_table_description(cursor, table)
            model = self.mutate_state(before).apps.get_model(self.app_label, operation.name)
            if not {each.name for each in found} <= {each.column for each in model._meta.fields}:
                raise CommandError(f"{self} creates {table}, but another table has that name.")


@contextmanager
def _statement_by_statement(editor: BaseDatabaseSchemaEditor) -> Iterator[None]:
    is_server = editor.connection.vendor in ("postgresql", "mysql")
    with editor.connection.execute_wrapper(_execute_patiently) if is_server else nullcontext():
        yield
        # Django would add these indexes and constraints later, and then record the migration
        # outside its transaction.
        while editor.deferred_sql:
            editor.execute(editor.deferred_sql.pop(0), None)


def _execute_patiently(
    execute: Callable[..., Any], sql: str, params: Any, many: bool, context: dict[str, Any]
) -> Any:
    if not _CHANGES_SCHEMA.match(sql):
        return execute(sql, params, many, context)
    attempts_left = ATTEMPTS
    while True:
        attempts_left -= 1
        try:
            with _brief_lock_wait(context["connection"]):
                return execute(sql, params, many, context)
        except DatabaseError as error:
            if _is_already_done(sql, error):
                return None
            if error_code(error) not in _LOCK_NOT_GIVEN or not attempts_left:
                raise
        logger.warning("A long transaction is holding up the migration. Trying again: %s", sql)
        time.sleep(PAUSE_SECONDS)


@contextmanager
def _brief_lock_wait(connection: BaseDatabaseWrapper) -> Iterator[None]:
    with connection.cursor() as cursor:
        if connection.vendor == "postgresql":
            # Local, for poolers. Under `deadlock_timeout`, so that no worker is made to give way.
            with transaction.atomic(using=connection.alias):
                cursor.execute("SET LOCAL lock_timeout = '500ms'")
                yield
        else:
            cursor.execute("SELECT @@SESSION.lock_wait_timeout")
            usual = cursor.fetchone()
            cursor.execute("SET SESSION lock_wait_timeout = 1")
            try:
                yield
            finally:
                cursor.execute("SET SESSION lock_wait_timeout = %s", usual)


def _is_already_done(sql: str, error: DatabaseError) -> bool:
    if _DROPS.search(sql):
        return error_code(error) in _ALREADY_GONE
    # MariaDB has no number of its own for a foreign key that exists.
    code = error_code(error)
    return code in _ALREADY_THERE or (code == 1005 and "errno: 121" in str(error))
