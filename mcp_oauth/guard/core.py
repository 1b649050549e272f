"""The one path from a request to an Access or a challenge. Every adapter goes through it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.guard import audience, challenge
from mcp_oauth.guard.acceptance import accept
from mcp_oauth.guard.listing import ListEditor, Tool
from mcp_oauth.guard.policy import Policy
from mcp_oauth.guard.step_up import to_ask_for
from mcp_oauth.guard.tools import Calls, read_calls
from mcp_oauth.host import extras
from mcp_oauth.http import responses
from mcp_oauth.http.credentials import bearer_token
from mcp_oauth.refusals.errors import Refusal, SessionEnded
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import conceals, quoted_url
from mcp_oauth.tokens import minting, verification
from mcp_oauth.tokens.access import Access


@dataclass(frozen=True)
class Admission:
    access: Access | None  # None for a public call.
    resource: Resource
    # For the view's response. They may hold a fresh token.
    headers: dict[str, str] = field(repr=False)
    editor: ListEditor | None = None

    @property
    def ending(self) -> SessionEnded | None:
        """Set if the view has found the upstream session over, even if it caught the exception."""
        if self.access and self.resource.upstream:
            return extras.upstream().ending_of(self.access)
        return None


class Guard:
    def __init__(
        self,
        *,
        scopes: Sequence[str] = (),
        resource: str | None = None,
        tools: Mapping[str, Sequence[str]] | None = None,
        public_tools: Sequence[str] | None = None,
        hide_tools: bool = False,
        hint: Sequence[str] = (),
        can_set_headers: bool = True,
        has_other_routes: bool = False,
    ) -> None:
        """`hint` is the scopes for a 401 to suggest, where others check more than `scopes`."""
        self.policy = Policy(scopes, tools, public_tools)
        self.hint = tuple(dict.fromkeys(hint)) or self.policy.scopes
        self.resource = resource
        self.hide_tools = hide_tools
        self.has_other_routes = has_other_routes
        self.can_set_headers = can_set_headers

    @property
    def reads_body(self) -> bool:
        return bool(self.policy.tools) or self.policy.public_tools is not None

    @conceals
    def check(self, request: HttpRequest) -> Admission | HttpResponse:
        """An admission, or the response to send in place of the view's."""
        try:
            headers = _cors_headers(request)
            resource = self.resource_of(request)
            if request.method == "OPTIONS":
                response = responses.preflight(request, "GET, POST, DELETE, OPTIONS")
                responses.add_headers(response, headers)
                return response
            with responses.outage_as_refusal():
                return self._admit(request, resource, headers)
        except Refusal as refusal:
            return self.refuse(request, refusal)

    def refuse(self, request: HttpRequest, refusal: Refusal) -> HttpResponse:
        response = responses.json_refusal(request, refusal)
        if isinstance(refusal, SessionEnded):
            # Only a 401 makes a client refresh, be refused, and so authorize anew.
            refusal = Refusal(Reason.TOKEN_REVOKED)
            response = responses.json_error(refusal)
        if refusal.reason.error in ("invalid_token", "insufficient_scope"):
            response["WWW-Authenticate"] = self.challenge(request, refusal)
        if refusal.reason is not Reason.ORIGIN_NOT_ALLOWED:
            responses.add_headers(response, _cors_headers(request))
        return response

    def resource_of(self, request: HttpRequest) -> Resource:
        return audience.of_request(request, self.resource)

    def challenge(self, request: HttpRequest, refusal: Refusal) -> str:
        resource = self.resource_of(request)
        scopes = refusal.scopes or self.hint or resource.default_scopes
        return challenge.header(request, resource, refusal.reason, scopes)

    def _admit(
        self, request: HttpRequest, resource: Resource, headers: dict[str, str]
    ) -> Admission | HttpResponse:
        in_results, calls, access = get_config().tool_challenges, None, None
        try:
            if self.policy.public_tools is not None and "HTTP_AUTHORIZATION" not in request.META:
                with suppress(Refusal):  # What cannot be read is not public.
                    calls = read_calls(request) if self._is_mcp(request, resource) else None
                self._require_public(calls, resource)
            else:
                presented = bearer_token(request)
                token = verification.verify(presented, lambda audience: audience == resource)
                in_results = in_results if token.tool_challenges is None else token.tool_challenges
                calls = read_calls(request) if self.reads_body else None
                needed = self.policy.needed_for(calls.tools if calls else ())
                access, fresh = accept(token, presented, resource, needed, self.can_set_headers)
                headers |= _handing_over(fresh)
        except Refusal as refusal:
            call_id = calls.lone_call_id if calls and in_results and refusal.scopes else None
            if call_id is None:
                raise
            responses.report(request, refusal)
            response = challenge.as_tool_result(request, resource, refusal, call_id)
            responses.add_headers(response, headers)
            return response
        if editor := calls and self._editor(calls, access, resource, in_results):
            headers["Cache-Control"] = "private, no-store"
        return Admission(access, resource, headers, editor or None)

    def _is_mcp(self, request: HttpRequest, resource: Resource) -> bool:
        """Another route would take no notice of a harmless message in its body."""
        is_endpoint = not self.has_other_routes or resource.is_at(request.path.removesuffix("/"))
        return request.method == "POST" and is_endpoint

    def _require_public(self, calls: Calls | None, resource: Resource) -> None:
        if not (calls and self.policy.is_public(calls)):
            # With the tool's own scopes, so that one consent is enough.
            needed = self.policy.needed_for(calls.tools if calls else ())
            wanted = [
                *(self.hint or resource.default_scopes),
                *(to_ask_for(resource, n) for n in needed),
            ]
            raise Refusal(Reason.TOKEN_MISSING, scopes=list(dict.fromkeys(wanted)))

    def _editor(
        self, calls: Calls, access: Access | None, resource: Resource, with_schemes: bool
    ) -> ListEditor | None:
        def edit(tool: Tool) -> Tool | None:
            name = str(tool.get("name"))
            if self.hide_tools and not self.policy.may_call(access, name):
                return None
            if not with_schemes:
                return tool
            # Also under _meta, since libraries drop a tool's members that they do not know.
            schemes = {"securitySchemes": self.policy.security_schemes(name, resource)}
            meta = tool["_meta"] if isinstance(tool.get("_meta"), dict) else {}
            return {**tool, **schemes, "_meta": meta | schemes}

        ids = [each.id for each in calls.messages if each.method == "tools/list"]
        return ListEditor(ids, edit) if ids and (self.hide_tools or with_schemes) else None


def _handing_over(fresh: minting.Minted | None) -> dict[str, str]:
    if fresh is None:
        return {}
    return {
        "X-New-Access-Token": fresh.value,
        "X-New-Token-Expires-In": str(minting.seconds_between(timezone.now(), fresh.expires)),
        "Cache-Control": "no-store",
    }


def _cors_headers(request: HttpRequest) -> dict[str, str]:
    allowed, origin = get_config().allowed_origins, request.META.get("HTTP_ORIGIN")
    if allowed is None:
        return responses.cors_headers()
    if origin is None:
        return {"Vary": "Origin"}
    if uris.origin(origin) not in allowed:
        raise Refusal(Reason.ORIGIN_NOT_ALLOWED, quoted_url(origin))
    return {**responses.cors_headers(uris.origin(origin)), "Vary": "Origin"}
