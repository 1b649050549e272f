"""The API's shapes. `untrusted` names the members whose text a client chose."""

from typing import Any

from rest_framework import serializers as s

from mcp_oauth.api import forms

_FROM_CLIENT = "Untrusted: a client chose it. Show it as text, never as markup or a link."


class _Serializer(s.Serializer[Any]):
    def __init_subclass__(cls) -> None:
        # In a schema, "Client" or "Question" could be one of the site's own.
        name = "McpOAuth" + cls.__name__.removesuffix("Serializer")
        cls.Meta = type("Meta", (), {"ref_name": name})  # type: ignore[attr-defined]


def _untrusted(*names: str) -> s.ListField:
    return s.ListField(child=s.CharField(), default=list(names), read_only=True)


class ClientSerializer(_Serializer):
    client_id = s.CharField(help_text=_FROM_CLIENT)
    name = s.CharField(help_text=_FROM_CLIENT)


class ScopeChoiceSerializer(_Serializer):
    name = s.CharField()
    description = s.CharField()
    includes = s.ListField(child=s.CharField())
    ticked = s.BooleanField()
    asked = s.BooleanField()
    was_lacking = s.BooleanField()


class FormFields(s.ListField):
    child = s.DictField()

    def to_representation(self, data: Any) -> list[Any]:
        return [forms.describe(each) for each in data]


class QuestionSerializer(_Serializer):
    client = ClientSerializer()
    client_name = s.CharField(help_text=_FROM_CLIENT)
    verified = s.BooleanField()
    self_declared = s.BooleanField()
    document_host = s.CharField(help_text=_FROM_CLIENT)
    redirect_host = s.CharField(help_text=_FROM_CLIENT)
    redirect_is_local = s.BooleanField()
    loopback_only = s.BooleanField()
    resource_url = s.CharField()
    resource_name = s.CharField()
    scopes = s.ListField(child=s.CharField())
    scope_choices = ScopeChoiceSerializer(many=True)
    nothing_ticked = s.BooleanField()
    form = FormFields(allow_null=True, help_text="The fields of CONSENT_FORM.")
    account = s.CharField()
    account_email = s.CharField()
    provider = s.CharField(allow_null=True)
    user_code = s.CharField(help_text="Empty, unless a device is asking.")
    untrusted = _untrusted("client", "client_name", "document_host", "redirect_host")


class AnswerSerializer(_Serializer):
    allow = s.BooleanField()
    scopes = s.ListField(child=s.CharField(), required=False, allow_null=True)
    form = s.DictField(required=False, allow_null=True)


class RedirectSerializer(_Serializer):
    redirect_to = s.CharField()


class RefusalSerializer(_Serializer):
    error = s.CharField(required=False)
    detail = s.CharField()
    redirect_to = s.CharField(required=False)


class LastCallSerializer(_Serializer):
    tool = s.CharField(help_text=_FROM_CLIENT)
    created = s.DateTimeField()
    outcome = s.CharField(help_text="`done`, `error`, `failed`, `refused` or `unknown`.")


class ConnectionSerializer(_Serializer):
    id = s.UUIDField()
    client_id = s.CharField(help_text=_FROM_CLIENT)
    client_name = s.CharField(help_text=_FROM_CLIENT)
    verified = s.BooleanField()
    resource = s.CharField()
    scopes = s.ListField(child=s.CharField())
    grant = s.CharField()
    status = s.CharField()
    created = s.DateTimeField()
    last_used_at = s.DateTimeField(allow_null=True)
    expires_at = s.DateTimeField(allow_null=True)
    last_call = LastCallSerializer(allow_null=True, help_text="Always null without CALL_LOG.")
    untrusted = _untrusted("client_id", "client_name", "last_call")

    def get_fields(self) -> dict[str, Any]:
        return {**super().get_fields(), "context": s.DictField()}  # A serializer has a `context`.


class ConnectionPageSerializer(_Serializer):
    results = ConnectionSerializer(many=True)
    next = s.URLField(allow_null=True)
