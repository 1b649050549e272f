"""Telling a client where to get a token, and for which scopes."""

from collections.abc import Sequence

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import Resource
from mcp_oauth.http.peer import host_of
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


def header(request: HttpRequest, resource: Resource, reason: Reason, scopes: Sequence[str]) -> str:
    metadata_url = resource.as_asked(host_of(request)).metadata_url
    details = f'resource_metadata="{metadata_url}", scope="{" ".join(scopes)}"'
    if reason is Reason.TOKEN_MISSING:  # RFC 6750 §3.1: that is no error.
        return f"Bearer {details}"
    return f'Bearer error="{reason.error}", {details}'


def as_tool_result(
    request: HttpRequest, resource: Resource, refusal: Refusal, call_id: str | int
) -> HttpResponse:
    """The form that ChatGPT acts on. It wants an error and a description even with no token."""
    is_anonymous = refusal.reason is Reason.TOKEN_MISSING
    words = "Sign in to use this tool." if is_anonymous else "This tool needs more permission."
    challenge = header(request, resource, Reason.INSUFFICIENT_SCOPE, refusal.scopes)
    result = {
        "resultType": "complete",
        "isError": True,
        "content": [{"type": "text", "text": words}],
        "_meta": {"mcp/www_authenticate": [f'{challenge}, error_description="{words}"']},
    }
    body = {"jsonrpc": "2.0", "id": call_id, "result": result}
    return JsonResponse(body, headers={"Cache-Control": "no-store"})
