"""What a caller with no token gets from a server that has public tools.

Clients ask for more than tools as they connect, and take any 401 as the time to sign in. Where
the server's own answer is not public, we give one that tells nothing.
"""

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.conf import Resource
from mcp_oauth.guard import interfaces
from mcp_oauth.guard.policy import Policy
from mcp_oauth.guard.tools import Calls, Message

LISTEN = "subscriptions/listen"
_SERVED = (
    *("initialize", "notifications/initialized", "server/discover", "ping"),
    *("tools/list", "tools/call"),
)
_UNCACHED = {"ttlMs": 0, "cacheScope": "private"}  # There is more after a sign-in.
_RESULTS: dict[str | None, dict[str, object]] = {
    "prompts/list": {"prompts": [], **_UNCACHED},
    "resources/list": {"resources": [], **_UNCACHED},
    "resources/templates/list": {"resourceTemplates": [], **_UNCACHED},
    "tasks/list": {"tasks": []},
    "logging/setLevel": {},  # Many servers have one level for all of their users.
}


def is_served(resource: Resource, policy: Policy, calls: Calls, is_in_session: bool) -> bool:
    """Whether the server may get this request. `is_in_session` if its id will be checked."""

    def is_public(message: Message) -> bool:
        if message.is_reply or message.method == "notifications/cancelled":
            return is_in_session  # Outside one, its id could be that of anybody's request.
        if message.uri is not None:
            return interfaces.is_public(message.uri, resource, policy)
        return message.method in _SERVED

    stated = [calls.by_headers] if calls.by_headers.method else []
    are_tools_public = all(policy.may_call(None, each) for each in calls.tools)
    are_messages_public = all(map(is_public, [*stated, *calls.messages]))
    return bool(calls.messages) and are_tools_public and are_messages_public


def stand_in(request: HttpRequest, calls: Calls) -> HttpResponse | None:
    """Our answer in the server's place. None if the request is for something guarded."""
    response = _answer(request, calls)
    if response is not None:
        response["Cache-Control"] = "no-store"
    return response


def decline_to_listen(request_id: object) -> HttpResponse:
    error = {"code": -32601, "message": f"Method not found: {LISTEN}"}
    return JsonResponse({"jsonrpc": "2.0", "id": request_id, "error": error}, status=404)


def _answer(request: HttpRequest, calls: Calls) -> HttpResponse | None:
    if request.method in ("GET", "DELETE"):  # MCP lets a server decline both.
        error = {"code": -32000, "message": "Without a token, only POST is allowed."}
        body = {"jsonrpc": "2.0", "id": None, "error": error}
        return JsonResponse(body, status=405, headers={"Allow": "POST"})
    if not calls.messages:
        return None
    asked = [each for each in calls.messages if not _wants_no_answer(each)]
    if not asked:
        accepted = HttpResponse(status=202)
        del accepted["Content-Type"]
        return accepted
    if not calls.is_batch and asked[0].method == LISTEN:
        return decline_to_listen(asked[0].id)
    if not all(each.method in _RESULTS and each.id is not None for each in asked):
        return None
    # Earlier versions of MCP allow an empty result no members.
    is_modern = "Mcp-Method" in request.headers
    kind = {"resultType": "complete"} if is_modern else {}
    answers = [
        {"jsonrpc": "2.0", "id": each.id, "result": kind | _RESULTS[each.method]} for each in asked
    ]
    return JsonResponse(answers if calls.is_batch else answers[0], safe=False)


def _wants_no_answer(message: Message) -> bool:
    is_notice = message.id is None and (message.method or "").startswith("notifications/")
    return is_notice or message.is_reply
