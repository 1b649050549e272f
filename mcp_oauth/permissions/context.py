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
    """Whether all that is wanted is part of the context. Order never counts."""
    return not wanted or _is_part(wanted, context)


def _is_part(want: object, have: object) -> bool:
    if isinstance(have, list) and any(_is_part(want, each) for each in have):
        return True
    if not (want and isinstance(want, dict | list)):
        return str(want) == str(have)  # A key may be given as text.
    if isinstance(want, list):
        return all(_is_part(each, have) for each in want)
    return isinstance(have, dict) and all(
        name in have and _is_part(value, have[name]) for name, value in want.items()
    )
