"""CONSENT_FORM: the site's own questions on the consent page."""

import inspect
from dataclasses import replace
from typing import Any

from django.core.exceptions import ValidationError
from django.db.models import QuerySet
from django.forms import BaseForm, BoundField, ChoiceField, ModelChoiceField
from django.http import HttpRequest
from django.template.defaultfilters import yesno

from mcp_oauth.conf import get_config
from mcp_oauth.host import hooks
from mcp_oauth.permissions.context import as_context
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens.grants.authorization_code import Authorization


def build(request: HttpRequest, asked: Authorization, user: Any) -> BaseForm | None:
    if (form_class := get_config().consent_form) is None:
        return None
    extra = {"user": user, "client": asked.client, "resource": asked.resource.url}
    # A form passes **kwargs on to Django, so one that names some of these gets only those.
    named = set(inspect.signature(form_class).parameters)
    keywords = named & {*extra, "params"} or hooks.accepted(form_class, extra)
    extra["params"] = dict(asked.resource.params)
    data = request.POST if "allow" in request.POST else None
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
    choices = [[printable(each.label), printable(_in_words(each))] for each in answered]
    return replace(
        asked, context=context, first_request={**(asked.first_request or {}), "choices": choices}
    )


def _in_words(bound: BoundField) -> str:
    value, field = bound.form.cleaned_data[bound.name], bound.field
    values = value if isinstance(value, list | QuerySet) else [value]
    if isinstance(field, ModelChoiceField):
        return ", ".join(str(field.label_from_instance(each)) for each in values)
    if isinstance(value, bool):
        return str(yesno(value))
    choices: Any = field.choices if isinstance(field, ChoiceField) else ()
    labels = {str(key): label for key, label in choices}
    return ", ".join(str(labels.get(str(each), each)) for each in values)
