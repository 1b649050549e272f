"""Telling a client where to get a token and for which scopes, or why a tool was not run."""

from collections.abc import Mapping, Sequence

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import Resource
from mcp_oauth.guard.tools import Calls
from mcp_oauth.http.peer import host_of
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.resources import spelling


def header(request: HttpRequest, resource: Resource, reason: Reason, scopes: Sequence[str]) -> str:
    metadata_url = _document_for(request, resource.as_asked(host_of(request)))
    details = f'resource_metadata="{metadata_url}", scope="{" ".join(scopes)}"'
    if reason is Reason.TOKEN_MISSING:  # RFC 6750 §3.1: that is no error.
        return f"Bearer {details}"
    return f'Bearer error="{reason.error}", {details}'


def _document_for(request: HttpRequest, resource: Resource) -> str:
    if not resource.is_at(request.path.removesuffix("/")):
        return resource.metadata_url
    # An ASGI router may have added or dropped the slash, but leaves the raw path as it came.
    raw_path = getattr(request, "scope", {}).get("raw_path")
    has_slash = raw_path.endswith(b"/") if raw_path else request.path.endswith("/")
    return spelling.document_url(resource, has_slash, request.META.get("QUERY_STRING", ""))


def as_tool_result(
    request: HttpRequest, resource: Resource, refusal: Refusal, call_id: str | int
) -> HttpResponse:
    """The form that ChatGPT acts on. It wants an error and a description even with no token."""
    is_anonymous = refusal.reason is Reason.TOKEN_MISSING
    words = "Sign in to use this tool." if is_anonymous else "This tool needs more permission."
    challenge = header(request, resource, Reason.INSUFFICIENT_SCOPE, refusal.scopes)
    meta = {"mcp/www_authenticate": [f'{challenge}, error_description="{words}"']}
    return JsonResponse(_tool_error(call_id, words, meta), headers={"Cache-Control": "no-store"})


def as_tool_errors(refusal: Refusal, calls: Calls) -> HttpResponse | None:
    """The model reads these, and no client signs in or retries. None if a call has no usable id."""
    if not calls.of_tools or any(each.id is None for each in calls.of_tools):
        return None
    words = f"{refusal} Nothing in this batch was run." if calls.is_batch else str(refusal)
    meta = {"mcp_oauth/retry_after": refusal.retry_after} if refusal.retry_after else {}
    not_run = {"jsonrpc": "2.0", "error": {"code": -32600, "message": words}}
    answers = [
        {**not_run, "id": each.id} if each.tool is None else _tool_error(each.id, words, meta)
        for each in calls.messages
        if each.id is not None
    ]
    response = JsonResponse(answers if calls.is_batch else answers[0], safe=False)
    response["Cache-Control"] = "no-store"
    if refusal.retry_after:
        response["Retry-After"] = refusal.retry_after
    return response


def _tool_error(call_id: str | int, words: str, meta: Mapping[str, object]) -> dict[str, object]:
    content = [{"type": "text", "text": words}]
    result = {"resultType": "complete", "isError": True, "content": content, "_meta": meta}
    return {"jsonrpc": "2.0", "id": call_id, "result": result}
