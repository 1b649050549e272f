"""The API's description for drf-spectacular, which finds these classes by itself."""

from typing import Any

from drf_spectacular.extensions import OpenApiViewExtension
from drf_spectacular.types import OpenApiTypes
from drf_spectacular.utils import OpenApiParameter, extend_schema, extend_schema_view

from mcp_oauth.api import serializers as shapes

_REFUSED = dict.fromkeys((403, 404), shapes.RefusalSerializer)


def _described(view: Any, **operations: dict[str, Any]) -> Any:
    """A subclass, since the decorators change the class that they are given."""
    decorators = {
        method: extend_schema(tags=["mcp_oauth"], **each) for method, each in operations.items()
    }
    return extend_schema_view(**decorators)(type(view.__name__, (view,), {}))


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
                "responses": {200: shapes.RedirectSerializer, 400: OpenApiTypes.OBJECT, **_REFUSED},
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
                "responses": {200: shapes.ConnectionPageSerializer},
            },
        )


class Connection(OpenApiViewExtension):
    target_class = "mcp_oauth.api.connections.ConnectionView"

    def view_replacement(self) -> Any:
        return _described(
            self.target,
            delete={"operation_id": "mcp_oauth_connections_destroy", "responses": {204: None}},
        )
