"""CONSENT_FORM, to and from JSON."""

import json
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

from django.core.exceptions import NON_FIELD_ERRORS
from django.forms import BoundField, ChoiceField, Select
from django.http import QueryDict
from django.utils.choices import flatten_choices
from django.utils.translation import gettext as _

from mcp_oauth.consent.question import Question


def describe(bound: BoundField) -> dict[str, Any]:
    field, widget = bound.field, bound.field.widget
    offered: Any = field.choices if isinstance(field, ChoiceField) else None
    if offered is None and isinstance(widget, Select):
        offered = widget.choices
    pairs: Iterable[tuple[object, object]] = flatten_choices(offered or ())
    choices = [{"value": str(value), "label": str(label)} for value, label in pairs]
    return {
        "name": bound.html_name,
        "label": str(bound.label),
        "help_text": str(bound.help_text),
        "required": field.required,
        "type": bound.widget_type,
        "multiple": getattr(widget, "allow_multiple_selected", False),
        "choices": None if offered is None else choices,
        "initial": _as_text(bound.value()),
    }


def as_posted(answers: Mapping[str, Any]) -> QueryDict:
    """As a browser would have sent them, which is what Django's widgets read."""
    posted = QueryDict(mutable=True)
    for name, given in answers.items():
        values = given if isinstance(given, list) else [given]
        texts = [v if isinstance(v, str) else json.dumps(v) for v in values if v is not None]
        if texts:
            posted.setlist(name, texts)
    return posted


def errors_of(question: Question) -> dict[str, list[str]]:
    found = question.form.errors if question.form else {}
    errors = {
        "non_field_errors" if name == NON_FIELD_ERRORS else name: list(map(str, messages))
        for name, messages in found.items()
    }
    if question.has_nothing_ticked:
        message = _("Tick at least one thing that it may do on the server, or press Deny.")
        errors.setdefault("scopes", []).append(message)
    return errors


def flattened(errors: Mapping[str, Any]) -> dict[str, list[str]]:
    """DRF gives a list's errors by index."""
    return {
        name: list(chain(*found.values())) if isinstance(found, dict) else found
        for name, found in errors.items()
    }


def _as_text(value: object) -> object:
    if isinstance(value, list | tuple):
        return list(map(str, value))
    return value if isinstance(value, bool | None) else str(value)
