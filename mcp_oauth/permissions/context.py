"""A connection's context: a small JSON object that says what the user chose at consent."""

import json
from collections.abc import Mapping
from typing import Any

from django.core.exceptions import ValidationError
from django.core.serializers.json import DjangoJSONEncoder
from django.db.models import Model, QuerySet
from django.utils.translation import gettext as _

MAX_BYTES = 2048
_MOST_BRACKETS = 100  # Far below what would exhaust the stack when it is copied.
Context = dict[str, Any]


class _Encoder(DjangoJSONEncoder):
    def default(self, value: Any) -> Any:
        if isinstance(value, Model):
            return value.pk
        return list(value) if isinstance(value, QuerySet | set) else super().default(value)


def as_context(data: object) -> Context:
    """Model instances become their keys, and dates and the like become text."""
    try:
        text = (
            json.dumps(dict(data), cls=_Encoder, ensure_ascii=False, allow_nan=False)
            if isinstance(data, Mapping)
            else ""
        )
        size = len(text.encode())
    except (TypeError, ValueError, RecursionError):
        text = ""
    if not text or "\\u0000" in text:  # PostgreSQL cannot store that character.
        raise ValidationError(_("These choices cannot be stored as a JSON object."))
    if text.count("[") + text.count("{") > _MOST_BRACKETS:
        raise ValidationError(_("These choices cannot be stored: they are nested too deeply."))
    if size > MAX_BYTES:
        raise ValidationError(_("These choices are longer than %d bytes.") % MAX_BYTES)
    context: Context = json.loads(text)
    return context


def matches(context: Context | None, wanted: Context) -> bool:
    """Each wanted value is the context's, or one of its list. A key may be given as text."""

    def fits(have: object, want: object) -> bool:
        return str(want) in map(str, [have, *(have if isinstance(have, list) else ())])

    return all(
        name in (context or {}) and fits((context or {})[name], want)
        for name, want in wanted.items()
    )
