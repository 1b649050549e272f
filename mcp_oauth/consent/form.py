"""CONSENT_FORM: the site's own questions on the consent page."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import QuerySet
from django.forms import BaseForm, BoundField, ChoiceField, ModelChoiceField
from django.template.defaultfilters import yesno
from django.utils.choices import flatten_choices

from mcp_oauth.conf import get_config
from mcp_oauth.host import hooks
from mcp_oauth.models.users import User
from mcp_oauth.permissions.context import as_context
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens.authorization import Authorization


def build(
    asked: Authorization, user: User | None, data: Mapping[str, Any] | None = None
) -> BaseForm | None:
    if (form_class := get_config().consent_form) is None:
        return None
    extra: dict[str, object] = {
        "user": user,
        "client": asked.client,
        "resource": asked.resource.url,
    }
    # A form passes **kwargs on to Django, so one that names some of these gets only those.
    named = set(inspect.signature(form_class).parameters)
    keywords = named & {*extra, "params"} or hooks.accepted(form_class, extra)
    extra["params"] = dict(asked.resource.params)
    with hooks.failure_as_refusal(form_class):
        form: BaseForm = form_class(data=data, **{name: extra[name] for name in keywords})
        form.is_valid()
    return form


def with_answers(asked: Authorization, form: BaseForm) -> Authorization | None:
    """None if the form has errors to show."""
    if not form.is_valid():
        return None
    try:
        context = as_context(form.cleaned_data)
    except ValidationError as error:
        form.add_error(None, error)
        return None
    answered = (
        each for each in form.visible_fields() if form.cleaned_data.get(each.name) not in (None, "")
    )
    with hooks.failure_as_refusal(type(form)):
        choices = [(printable(each.label), printable(_in_words(each))) for each in answered]
    return asked.permitting(context=context, choices=choices)


def _in_words(bound: BoundField) -> str:
    value, field = bound.form.cleaned_data[bound.name], bound.field
    # These show what was picked, which the form may have cleaned into something else.
    if isinstance(field, ModelChoiceField):
        found: Any = field.clean(bound.value())
        rows = found if isinstance(found, QuerySet) else filter(None, [found])
        return ", ".join(str(field.label_from_instance(each)) for each in rows)
    if isinstance(field, ChoiceField):
        picked = bound.value()
        keys = [str(each) for each in (picked if isinstance(picked, list | tuple) else [picked])]
        choices: Any = field.choices
        pairs: Iterable[tuple[object, object]] = flatten_choices(choices)
        labels = {str(key): label for key, label in pairs}
        return ", ".join(str(labels.get(key, key)) for key in keys)
    if isinstance(value, bool):
        return str(yesno(value))
    return ", ".join(map(str, value if isinstance(value, list) else [value]))
