"""The API's description for drf-spectacular, which finds these classes by itself."""

from typing import Any

from drf_spectacular.extensions import OpenApiSerializerFieldExtension, OpenApiViewExtension
from drf_spectacular.plumbing import append_meta
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import (
    OpenApiParameter,
    OpenApiResponse,
    extend_schema,
    extend_schema_view,
)

from mcp_oauth.api import serializers as shapes

_REFUSED = dict.fromkeys((400, 401, 403, 404), shapes.RefusalSerializer)
_INVALID = {400: OpenApiResponse(OpenApiTypes.OBJECT, "Lists of errors by field, or a refusal.")}
_TEXT, _FLAG = {"type": "string"}, {"type": "boolean"}


def _described(view: Any, **operations: dict[str, Any]) -> Any:
    """A subclass, since the decorators change the class that they are given."""
    decorators = {
        method: extend_schema(tags=["mcp_oauth"], **each) for method, each in operations.items()
    }
    return extend_schema_view(**decorators)(type(view.__name__, (view,), {}))


def _object(**members: dict[str, Any]) -> dict[str, Any]:
    return {"type": "object", "properties": members, "required": list(members)}


class FormFields(OpenApiSerializerFieldExtension):
    target_class = "mcp_oauth.api.serializers.FormFields"

    def map_serializer_field(self, auto_schema: Any, direction: Any) -> dict[str, Any]:
        choice = _object(value=_TEXT, label=_TEXT)
        field = _object(
            name=_TEXT,
            label=_TEXT,
            help_text=_TEXT,
            required=_FLAG,
            type={**_TEXT, "description": "Django's `widget_type`, such as `text` or `select`."},
            multiple=_FLAG,
            choices=append_meta({"type": "array", "items": choice}, {"nullable": True}),
            initial={"description": "Text, a list of texts, a boolean or null."},
        )
        return {"type": "array", "items": field}


class Consent(OpenApiViewExtension):
    target_class = "mcp_oauth.api.consent.ConsentView"

    def view_replacement(self) -> Any:
        return _described(
            self.target,
            get={
                "operation_id": "mcp_oauth_consent_retrieve",
                "responses": {200: shapes.QuestionSerializer, **_REFUSED},
            },
            post={
                "operation_id": "mcp_oauth_consent_answer",
                "request": shapes.AnswerSerializer,
                "responses": {200: shapes.RedirectSerializer, **_REFUSED, **_INVALID},
            },
        )


class Connections(OpenApiViewExtension):
    target_class = "mcp_oauth.api.connections.ConnectionsView"

    def view_replacement(self) -> Any:
        return _described(
            self.target,
            get={
                "operation_id": "mcp_oauth_connections_list",
                "parameters": [OpenApiParameter("after", description="As it is in `next`.")],
                "responses": {200: shapes.ConnectionPageSerializer, **_REFUSED, **_INVALID},
            },
        )


class Connection(OpenApiViewExtension):
    target_class = "mcp_oauth.api.connections.ConnectionView"

    def view_replacement(self) -> Any:
        return _described(
            self.target,
            delete={
                "operation_id": "mcp_oauth_connections_destroy",
                "responses": {204: None, **_REFUSED},
            },
        )
