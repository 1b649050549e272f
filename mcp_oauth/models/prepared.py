"""Statements whose SQL is compiled once, for the guard and the token endpoint.

There the ORM takes longer to build a statement than the database takes to run it. The ORM still
writes the SQL and converts the values; only the repetition is gone. No result is cached.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Generic

from django.core.signals import setting_changed
from django.db import connections, models
from django.db.models import sql

from mcp_oauth.models.base import M
from mcp_oauth.models.transactions import database


class Param(models.Expression):
    """Stands for a keyword argument of each call."""

    def __init__(self, name: str, field: "type[models.Field[Any, Any]]" = models.TextField) -> None:
        super().__init__(output_field=field())
        self.name = name

    def as_sql(self, compiler: Any, connection: Any) -> Any:
        return "%s", (self,)


class _Prepared:
    def __init__(self) -> None:
        self._compiled: dict[str, Any] = {}
        setting_changed.connect(self._forget)

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        """The SQL, its parameters, and whatever is needed to read the result."""
        raise NotImplementedError

    def _run(self, values: dict[str, Any], read: Callable[[Any, Any], Any]) -> Any:
        alias = database()
        connection = connections[alias]
        compiled = self._compiled.get(alias) or self._compiled.setdefault(
            alias, self._compile(alias)
        )
        text, params, plan = compiled
        bound = [
            p.output_field.get_db_prep_value(values[p.name], connection) if type(p) is Param else p
            for p in params
        ]
        with connection.cursor() as cursor:
            cursor.execute(text, bound)
            return read(cursor, plan)

    def _forget(self, **kwargs: object) -> None:
        self._compiled.clear()


class PreparedSelect(_Prepared, Generic[M]):
    """Like `rows().select_related(...).only(...).first()`.

    `fields` maps "" and the names of foreign keys to the fields to load, or to None for all.
    """

    def __init__(
        self,
        rows: Callable[[], models.QuerySet[M]],
        fields: Mapping[str, Collection[str] | None] | None = None,
    ) -> None:
        super().__init__()
        self.rows, self.fields = rows, fields or {"": None}

    def __call__(self, **values: Any) -> M | None:
        found: M | None = self._run(values, self._first)
        return found

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        rows, parts, paths = self.rows(), [], []
        for name, only in self.fields.items():
            model: Any = rows.model._meta.get_field(name).related_model if name else rows.model
            columns = model._meta.concrete_fields
            loaded = [f.attname for f in columns if only is None or f.primary_key or f.name in only]
            parts.append((name, model, loaded))
            paths += [f"{name}__{each}" if name else each for each in loaded]
        annotations = list(rows.query.annotations)
        compiler = rows.values_list(*paths, *annotations).query.get_compiler(alias)
        text, params = compiler.as_sql()
        converters = compiler.get_converters([column for column, _, _ in compiler.select])
        return text, params, (parts, annotations, converters)

    def _first(self, cursor: Any, plan: Any) -> Any:
        parts, annotations, converters = plan
        if not (found := cursor.fetchall()):
            return None
        row, instance = list(found[0]), None
        for index, (functions, expression) in converters.items():
            for convert in functions:
                row[index] = convert(row[index], expression, cursor.db)
        for name, model, loaded in parts:
            values, row = row[: len(loaded)], row[len(loaded) :]
            if instance is None:
                instance = model.from_db(cursor.db.alias, loaded, values)
            elif getattr(instance, f"{name}_id") is not None:
                instance._state.fields_cache[name] = model.from_db(cursor.db.alias, loaded, values)
        vars(instance).update(zip(annotations, row, strict=True))
        return instance


class PreparedUpdate(_Prepared):
    """Like `rows().update(**changes)`."""

    def __init__(self, rows: Callable[[], models.QuerySet[Any]], **changes: Any) -> None:
        super().__init__()
        self.rows, self.changes = rows, changes

    def __call__(self, **values: Any) -> int:
        return int(self._run(values, lambda cursor, plan: cursor.rowcount))

    def _compile(self, alias: str) -> tuple[str, Any, Any]:
        query: Any = self.rows().query.chain(sql.UpdateQuery)
        query.add_update_values(self.changes)
        text, params = query.get_compiler(alias).as_sql()
        return text, params, None


def insert(*rows: models.Model) -> None:
    """Like `bulk_create`, without reading automatic keys back."""
    connection, meta = connections[database()], rows[0]._meta
    quote = connection.ops.quote_name
    fields = [field for field in meta.concrete_fields if field is not meta.auto_field]
    names = ", ".join(quote(str(field.column)) for field in fields)
    slots = ", ".join([f"({', '.join(['%s'] * len(fields))})"] * len(rows))
    values = [f.get_db_prep_save(f.pre_save(row, True), connection) for row in rows for f in fields]
    with connection.cursor() as cursor:
        cursor.execute(f"INSERT INTO {quote(meta.db_table)} ({names}) VALUES {slots}", values)  # noqa: S608
    for row in rows:
        row._state.adding, row._state.db = False, connection.alias
