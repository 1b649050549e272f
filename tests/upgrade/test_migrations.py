"""Every migration, present and future, can run while workers serve."""

import re
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from itertools import count

import environ
import pytest
from django.core.management import CommandError
from django.db import OperationalError, connection, connections, migrations
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.loader import MigrationLoader
from django.utils import timezone

from mcp_oauth.storage import online_migration
from mcp_oauth.storage.online_migration import OnlineMigration
from tests.upgrade.databases import schema_of, scratch_database

APP = "mcp_oauth"
NAMES = sorted(name for app, name in MigrationLoader(None).disk_migrations if app == APP)
on_a_server = pytest.mark.skipif(connection.vendor == "sqlite", reason="It locks the whole file.")
on_postgresql = pytest.mark.skipif(connection.vendor != "postgresql", reason="Reads pg_locks.")


class Interrupted(BaseException):
    pass


@pytest.fixture
def empty(tmp_path, django_db_blocker):
    """For this test, the default database is one with only the host's users in it."""
    usual = connections["default"]
    with django_db_blocker.unblock(), scratch_database(tmp_path) as url:
        name = environ.Env.db_url_config(url)["NAME"]
        scratch = type(usual)({**usual.settings_dict, "NAME": name})
        connections["default"] = scratch
        try:
            executor = MigrationExecutor(scratch)
            executor.migrate(executor.loader.graph.leaf_nodes("auth"))
            yield scratch
        finally:
            scratch.close()
            connections["default"] = usual


def migrate(name):
    return MigrationExecutor(connections["default"]).migrate([(APP, name)])


def interrupt(name, at):
    """Migrate, and stop short of the first statement for which `at` is true."""

    def stop(execute, sql, *rest):
        if at(sql):
            raise Interrupted
        return execute(sql, *rest)

    with connection.execute_wrapper(stop), suppress(Interrupted):
        migrate(name)


def records_it(sql):
    return re.match("INSERT INTO .django_migrations", sql)


def third_change():
    changes = count(1)
    return lambda sql: next(changes) == 3 if re.match("ALTER|CREATE|DROP", sql) else records_it(sql)


def end_by_password_change(apps):
    apps.get_model(APP, "TokenFamily").objects.create(
        user=apps.get_model("auth", "User").objects.create(username="ada"),
        revoked_at=timezone.now(),
        revoked_reason="password_changed",
    )


def database_operations(operations):
    for each in operations:
        if isinstance(each, migrations.SeparateDatabaseAndState):
            yield from database_operations(each.database_operations)
        else:
            yield each


@pytest.mark.parametrize("name", NAMES)
def test_a_migration_keeps_the_rule(name, monkeypatch):
    """As far as reading it can tell, so that a run on SQLite notices too."""
    monkeypatch.setattr(connections["default"], "vendor", "postgresql")
    migration = MigrationLoader(None).disk_migrations[APP, name]
    assert isinstance(migration, OnlineMigration)
    assert not migration.atomic
    for operation in database_operations(migration.operations):
        assert not operation.atomic, "Its locks would be held together."
        if isinstance(operation, migrations.AddField):
            field = operation.field
            assert field.null or field.has_db_default(), "An old worker's inserts would fail."
            assert not getattr(field, "db_constraint", False), "It would lock two tables."
        if isinstance(operation, migrations.CreateModel) and not migration.initial:
            constrained = [n for n, f in operation.fields if getattr(f, "db_constraint", False)]
            assert not constrained, "An old worker's deletes would fail."


def test_an_interrupted_migration_can_be_run_again(empty):
    for name in NAMES:
        interrupt(name, at=third_change())
        interrupt(name, at=records_it)
        assert (APP, name) not in MigrationLoader(empty).applied_migrations
        state = migrate(name)
        if name == NAMES[0]:
            end_by_password_change(state.apps)
    assert state.apps.get_model(APP, "Revocation").objects.count() == 1
    resumed = schema_of(empty)

    interrupt(None, at=third_change())
    migrate(None)
    assert not schema_of(empty)
    migrate(NAMES[-1])
    assert schema_of(empty) == resumed


def test_a_table_of_someone_elses_is_not_taken_for_ours(empty):
    with empty.cursor() as cursor:
        cursor.execute("CREATE TABLE mcp_oauth_client (id integer, colour integer)")
    before = schema_of(empty)
    with pytest.raises(CommandError, match="mcp_oauth_client, but another table has that name"):
        migrate(NAMES[0])
    assert schema_of(empty) == before


@on_postgresql
def test_no_transaction_locks_two_tables_that_workers_use(empty, monkeypatch):
    locked = """
        SELECT DISTINCT relname FROM pg_locks JOIN pg_class ON pg_class.oid = relation
        WHERE pid = pg_backend_pid() AND mode <> 'AccessShareLock' AND relname = ANY(%s)
    """
    held, commit = [], empty.commit

    def note_and_commit():
        held.append((name, empty.connection.execute(locked, [in_use]).fetchall()))
        commit()

    monkeypatch.setattr(empty, "commit", note_and_commit)
    for name in NAMES:
        in_use = [each for each in empty.introspection.table_names() if each != "django_migrations"]
        migrate(name)
    assert any(tables for _, tables in held)
    assert not [(name, tables) for name, tables in held if len(tables) > 1]


@pytest.fixture
def reader(empty):
    """Another connection to a database of release 0.1, in a transaction that has read families."""
    migrate(NAMES[0])
    with closing(empty.copy()) as other, other.cursor() as cursor:
        cursor.execute("BEGIN")
        cursor.execute("SELECT 1 FROM mcp_oauth_tokenfamily")
        yield cursor


@on_a_server
def test_workers_get_by_while_a_migration_waits_for_a_table(empty, reader):
    def upgrade():
        with closing(empty.copy()) as own:
            connections["default"] = own
            migrate(NAMES[-1])

    waiting, impatient = {
        "postgresql": (
            "SELECT 1 FROM pg_stat_activity WHERE datname = %s AND wait_event_type = 'Lock'",
            "SET lock_timeout = '20s'",
        ),
        "mysql": (
            "SELECT 1 FROM information_schema.processlist WHERE db = %s AND state LIKE '%%lock'",
            "SET lock_wait_timeout = 20",
        ),
    }[empty.vendor]
    with ThreadPoolExecutor() as threads, empty.cursor() as worker:
        migration = threads.submit(upgrade)
        try:
            is_waiting = False
            while not is_waiting:
                assert not wait([migration], timeout=0.02).done, migration.result()
                worker.execute(waiting, [empty.settings_dict["NAME"]])
                is_waiting = bool(worker.fetchall())
            # The guard's query goes on to the client, which the migration has already altered.
            reader.execute("SELECT 1 FROM mcp_oauth_client")
            worker.execute(impatient)
            worker.execute("SELECT 1 FROM mcp_oauth_tokenfamily")
            assert not migration.done(), migration.result()
        finally:
            reader.execute("ROLLBACK")
        migration.result()
    assert (APP, NAMES[-1]) in MigrationLoader(empty).applied_migrations


@on_a_server
def test_a_migration_gives_up_on_a_table_that_stays_locked(empty, reader, monkeypatch, caplog):
    monkeypatch.setattr(online_migration, "ATTEMPTS", 2)
    monkeypatch.setattr(online_migration, "PAUSE_SECONDS", 0)
    with pytest.raises(OperationalError, match=r"(?i)lock.* timeout"):
        migrate(NAMES[-1])
    assert caplog.text.count("holding up the migration") == 1
    reader.execute("ROLLBACK")
    migrate(NAMES[-1])
    assert (APP, NAMES[-1]) in MigrationLoader(empty).applied_migrations
