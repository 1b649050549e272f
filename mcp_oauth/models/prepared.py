"""Lookups by a unique text column, with their SQL compiled once.

On the hot paths the ORM takes longer to build a query than the database takes to answer it. The
ORM still writes the SQL and converts the values; only the repetition is gone. No result is cached.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic

from django.core.signals import setting_changed
from django.db import connections, models, router
from django.utils import timezone

from mcp_oauth.models.base import M

_KEY = "key-placeholder"


@dataclass(frozen=True)
class _Plan:
    sql: str
    params: tuple[Any, ...]
    time_placeholder: object
    converters: dict[int, Any]
    # For the row itself ("") and each relation: its model and the attributes that are selected.
    parts: list[tuple[str, type[models.Model], list[str]]]
    annotations: list[str]


class PreparedLookup(Generic[M]):
    """Like `select_related(...).only(...).annotate(...).filter(key=value).first()`.

    `fields` maps "" and the names of foreign keys to the fields to load, or to None for all.
    `annotate` is given a stand-in for the time of each lookup.
    """

    def __init__(
        self,
        model: type[M],
        key: str,
        fields: Mapping[str, Collection[str] | None],
        annotate: Callable[[datetime], dict[str, Any]] = lambda now: {},
    ) -> None:
        self.model, self.key, self.fields, self.annotate = model, key, fields, annotate
        self._plans: dict[str, _Plan] = {}
        setting_changed.connect(self._forget)

    def __call__(self, value: str) -> M | None:
        alias = router.db_for_write(self.model)
        connection = connections[alias]
        plan = self._plans.get(alias) or self._plans.setdefault(alias, self._compile(alias))
        now = connection.ops.adapt_datetimefield_value(timezone.now()) if plan.annotations else None
        actual = {_KEY: value, plan.time_placeholder: now}
        with connection.cursor() as cursor:
            cursor.execute(plan.sql, [actual.get(param, param) for param in plan.params])
            found = cursor.fetchall()
        if not found:
            return None
        row = list(found[0])
        for index, (converters, expression) in plan.converters.items():
            for convert in converters:
                row[index] = convert(row[index], expression, connection)
        return self._build(plan, alias, row)

    def _build(self, plan: _Plan, alias: str, row: list[Any]) -> M:
        instance: Any = None
        for name, model, attributes in plan.parts:
            values, row = row[: len(attributes)], row[len(attributes) :]
            if not name:
                instance = model.from_db(alias, attributes, values)
            elif getattr(instance, f"{name}_id") is not None:
                instance._state.fields_cache[name] = model.from_db(alias, attributes, values)
        vars(instance).update(zip(plan.annotations, row, strict=True))
        return instance  # type: ignore[no-any-return]

    def _compile(self, alias: str) -> _Plan:
        parts, paths = [], []
        for name, only in self.fields.items():
            model: Any = self.model._meta.get_field(name).related_model if name else self.model
            attributes = [
                field.attname
                for field in model._meta.concrete_fields
                if only is None or field.primary_key or field.name in only
            ]
            parts.append((name, model, attributes))
            paths += [f"{name}__{each}" if name else each for each in attributes]
        time = timezone.now()
        annotations = self.annotate(time)
        rows = self.model._default_manager.filter(**{self.key: _KEY}).annotate(**annotations)
        compiler = rows.values_list(*paths, *annotations).query.get_compiler(alias)
        sql, params = compiler.as_sql()
        return _Plan(
            sql=sql,
            params=tuple(params),
            time_placeholder=connections[alias].ops.adapt_datetimefield_value(time),
            converters=compiler.get_converters([column for column, _, _ in compiler.select]),
            parts=parts,
            annotations=list(annotations),
        )

    def _forget(self, **kwargs: object) -> None:
        self._plans.clear()
