"""The one module that relies on the ORM's internals. Tests compare its results with the ORM's.

Most of it is statements whose SQL is compiled once, for the guard and the token endpoint. There the
ORM takes longer to build a statement than the database takes to run it. The ORM still writes the
SQL and converts the values; only the repetition is gone. No result is cached.
"""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, Generic, NamedTuple

from django.core.signals import setting_changed
from django.db import connections, models, router
from django.db.models import sql

from mcp_oauth.models.base import M
from mcp_oauth.models.transactions import atomic, database


class PrimaryQuerySet(models.QuerySet[M]):
    """Reads where it writes, since a lagging replica would bring revoked tokens back."""

    @property
    def db(self) -> str:
        return getattr(self, "_db", None) or router.db_for_write(self.model)


def is_in_test_transaction() -> bool:
    blocks = connections[database()].atomic_blocks
    return bool(blocks) and getattr(blocks[0], "_from_testcase", False)


class Param(models.Expression):
    """Stands for a keyword argument of each call."""

    def __init__(self, name: str, field: "type[models.Field[Any, Any]]" = models.TextField) -> None:
        super().__init__(output_field=field())
        self.name = name

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        return "%s", (self,)


class Statement(NamedTuple):
    text: str
    params: list[Any]


class _Prepared:
    def __init__(self) -> None:
        self._compiled: dict[str, Any] = {}
        setting_changed.connect(self._forget)

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        """The SQL, its parameters, and whatever is needed to read the result."""
        raise NotImplementedError

    def bound(self, connection: Any, values: dict[str, Any]) -> tuple[str, list[Any], Any]:
        alias = connection.alias
        compiled = self._compiled.get(alias) or self._compiled.setdefault(
            alias, self._compile(alias)
        )
        text, params, plan = compiled
        bound = [
            p.output_field.get_db_prep_value(values[p.name], connection) if type(p) is Param else p
            for p in params
        ]
        return text, bound, plan

    def _run(self, values: dict[str, Any], read: Callable[[Any, Any], Any]) -> Any:
        connection = connections[database()]
        text, params, plan = self.bound(connection, values)
        with connection.cursor() as cursor:
            cursor.execute(text, params)
            return read(cursor, plan)

    def _forget(self, **kwargs: object) -> None:
        self._compiled.clear()


class PreparedValues(_Prepared):
    """Like `rows().values_list(*paths()).first()`. Annotations must be the last of the paths."""

    def __init__(
        self, rows: Callable[[], models.QuerySet[Any]], paths: Callable[[], Sequence[str]]
    ) -> None:
        super().__init__()
        self.rows, self.paths = rows, paths

    def __call__(self, **values: Any) -> list[Any] | None:
        found: list[Any] | None = self._run(values, self._first)
        return found

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        query = self.rows().values_list(*self.paths()).query
        # No aliases, which double the text. psycopg parses one of over 4 KiB anew each time.
        query.selected = None
        compiler = query.get_compiler(alias)
        text, params = compiler.as_sql()
        return text, params, compiler.get_converters([column for column, _, _ in compiler.select])

    def _first(self, cursor: Any, converters: Any) -> list[Any] | None:
        if not (found := cursor.fetchall()):
            return None
        row = list(found[0])
        for index, (functions, expression) in converters.items():
            for convert in functions:
                row[index] = convert(row[index], expression, cursor.db)
        return row


class PreparedSelect(Generic[M]):
    """Like `rows().select_related(*related).first()`."""

    def __init__(self, rows: Callable[[], models.QuerySet[M]], *related: str) -> None:
        self.rows, self.related = rows, related
        self._values = PreparedValues(rows, lambda: self._layout[2])

    def __call__(self, **values: Any) -> M | None:
        if (row := self._values(**values)) is None:
            return None
        model, annotations, _paths = self._layout
        instance: Any = take_instance(model, row)
        for name in self.related:
            field = model._meta.get_field(name)
            field.set_cached_value(instance, take_instance(field.related_model, row))
        for name, value in zip(annotations, row, strict=True):
            setattr(instance, name, value)
        return instance  # type: ignore[no-any-return]

    @cached_property
    def _layout(self) -> tuple[Any, list[str], list[str]]:
        rows = self.rows()
        paths = columns_of(rows.model)
        for name in self.related:
            paths += columns_of(rows.model._meta.get_field(name).related_model, through=name)
        annotations = list(rows.query.annotations)
        return rows.model, annotations, paths + annotations


def columns_of(model: Any, through: str = "") -> list[str]:
    prefix = f"{through}__" if through else ""
    return [prefix + field.attname for field in model._meta.concrete_fields]


def take_instance(model: Any, row: list[Any]) -> Any:
    """Build an instance from the start of `row`, which loses those values. None if it is null."""
    names, key = _columns_and_key(model)
    values, row[: len(names)] = row[: len(names)], []
    return None if values[key] is None else model.from_db(database(), names, values)


@cache
def _columns_and_key(model: Any) -> tuple[list[str], int]:
    names = columns_of(model)
    return names, names.index(model._meta.pk.attname)


class PreparedUpdate(_Prepared):
    """Like `rows().update(**changes)`."""

    def __init__(self, rows: Callable[[], models.QuerySet[Any]], **changes: Any) -> None:
        super().__init__()
        self.rows, self.changes = rows, changes

    def __call__(self, **values: Any) -> int:
        return int(self._run(values, lambda cursor, plan: cursor.rowcount))

    def statement(self, **values: Any) -> Statement:
        text, params, _plan = self.bound(connections[database()], values)
        return Statement(text, params)

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        query: Any = self.rows().query.chain(sql.UpdateQuery)
        query.add_update_values(self.changes)
        text, params = query.get_compiler(alias).as_sql()
        return text, params, None


Update = tuple[PreparedUpdate, dict[str, Any]]
_IMPATIENCE = Statement("SET LOCAL lock_timeout = '300ms'", [])  # Under `deadlock_timeout`.
_HASTE = Statement("SET LOCAL synchronous_commit = off", [])


def update_together(updates: Sequence[Update], *, may_be_lost: bool = False) -> None:
    """In their order and in one transaction, which on PostgreSQL takes one round trip.

    There, all but the first wait only briefly for a lock, since a deletion takes rows in the other
    order and must not be the one to give way. MariaDB picks the smaller transaction by itself.
    If they `may_be_lost` in a crash of the database, it does not wait for its disk either.
    """
    connection = connections[database()]
    statements = [update.statement(**values) for update, values in updates]
    if connection.vendor == "postgresql" and not is_in_test_transaction():
        statements.insert(1, _IMPATIENCE)
    if not _takes_several(connection):
        with atomic(savepoint=False):
            send(*statements)
    elif may_be_lost and connection.get_autocommit():  # Never for a transaction of somebody else's.
        send(_HASTE, *statements)
    else:
        send(*statements)


def send(*statements: Statement) -> None:
    """In their order. On PostgreSQL they go as one, and so are one transaction at least."""
    connection = connections[database()]
    if _takes_several(connection):
        params = [each for statement in statements for each in statement.params]
        statements = (Statement("; ".join(each.text for each in statements), params),)
    with connection.cursor() as cursor:
        for each in statements:
            cursor.execute(each.text, each.params)


def _takes_several(connection: Any) -> bool:
    return connection.vendor == "postgresql" and not connection.features.uses_server_side_binding


def insert(*rows: models.Model) -> None:
    """Like `bulk_create`, without reading automatic keys back."""
    send(insertion(*rows))


def insertion(*rows: models.Model) -> Statement:
    """The statement that `insert` sends. From here on the rows count as stored."""
    connection = connections[database()]
    start, fields = _insert_into(type(rows[0]), connection.alias)
    tuples, params = [], []
    for row in rows:
        values = [each.get_db_prep_save(each.pre_save(row, True), connection) for each in fields]
        # Nulls are spelled out, since psycopg parses a text with over 50 parameters anew each time.
        tuples.append(f"({', '.join(['NULL' if each is None else '%s' for each in values])})")
        params += [each for each in values if each is not None]
        row._state.adding, row._state.db = False, connection.alias
    return Statement(start + ", ".join(tuples), params)


@cache
def _insert_into(model: Any, alias: str) -> tuple[str, list[Any]]:
    meta, quote = model._meta, connections[alias].ops.quote_name
    fields = [field for field in meta.concrete_fields if field is not meta.auto_field]
    names = ", ".join(quote(field.column) for field in fields)
    return f"INSERT INTO {quote(meta.db_table)} ({names}) VALUES ", fields  # noqa: S608


def lock_for_sharing(rows: models.QuerySet[Any]) -> None:
    """MariaDB's shared lock, for which the ORM has no method."""
    text, params = rows.values_list("pk").query.get_compiler(database()).as_sql()
    with connections[database()].cursor() as cursor:
        cursor.execute(f"{text} LOCK IN SHARE MODE", params)


def points_at_visible_users(model: type[models.Model]) -> bool:
    """Whether its `user` refers to the user table that PostgreSQL's search path now leads to."""
    connection, field = connections[database()], model._meta.get_field("user")
    assert isinstance(field, models.ForeignKey)  # noqa: S101
    tables = (model._meta.db_table, field.target_field.model._meta.db_table)
    with connection.cursor() as cursor:
        cursor.execute(
            "SELECT 1 FROM pg_constraint "
            "WHERE conrelid = %s::regclass AND confrelid = %s::regclass",
            list(map(connection.ops.quote_name, tables)),
        )
        return cursor.fetchone() is not None
