"""What happens before a guarded view. Every adapter calls `Guard.admit`, and translates."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from django import db
from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest, HttpResponse
from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.guard import audience, challenge, public, site_tokens
from mcp_oauth.guard.acceptance import accept, identify
from mcp_oauth.guard.foresight import Foresight
from mcp_oauth.guard.oversight import Oversight, judges_calls, outcomes_of
from mcp_oauth.guard.policy import Policy
from mcp_oauth.guard.step_up import require_scopes, to_ask_for
from mcp_oauth.guard.tools import NO_CALLS, Calls, read_calls, read_calls_if_possible
from mcp_oauth.host import tenancy
from mcp_oauth.host.tenancy import Home
from mcp_oauth.http import responses
from mcp_oauth.http.credentials import bearer_token, drf_style_token
from mcp_oauth.models import policy as client_policy
from mcp_oauth.refusals.errors import Refusal, SessionEnded
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import call_log
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import conceals, quoted_url
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.access import Access
from mcp_oauth.tokens.claims import seconds_between
from mcp_oauth.tokens.revocation import revoke_family
from mcp_oauth.tokens.verification import TokenRecord


@dataclass
class Admission:
    """What the guard has learnt of one request. `answer.Answer` takes it from there."""

    guard: "Guard"
    request: HttpRequest = field(repr=False)
    resource: Resource
    # For the view's response. They may hold a fresh token.
    headers: dict[str, str] = field(repr=False)
    challenges_in_results: bool
    calls: Calls = NO_CALLS
    access: Access | None = None  # None for a public call.
    # MCP servers turn a tool's exception into a result. This lets the guard see it all the same.
    refusal: Refusal | None = None
    # Taken in the request's thread, before the view can switch schemas.
    home: Home = field(default_factory=Home.current)

    @property
    def oversight(self) -> Oversight | None:
        return Oversight.of(self.request)

    def require_tools(self, tools: list[str]) -> None:
        """Judge tools that the server is about to run, which the request may not have named."""
        policy = self.guard.policy
        try:
            if self.access:
                require_scopes(self.access, policy.needed_for(tools))
            elif not all(policy.may_call(None, each) for each in tools):
                raise self.guard.sign_in_for(self.resource, policy.needed_for(tools))
            if self.oversight:
                self.oversight.require_tools(tools)
        except Refusal as refusal:
            if refusal.reason is Reason.CALL_NOT_PERMITTED:  # The outer tool may carry on.
                responses.report(self.request, refusal)
            else:
                self.refusal = refusal
            raise

    def refuse(self, refusal: Refusal) -> HttpResponse:
        """The response to send in place of the view's, before or after it has run."""
        with self.home.entered():
            response = self._as_result(refusal)
            if response is None:
                return self.guard.refuse(self.request, refusal, self.access)
            _report(self.request, refusal)
        responses.add_headers(response, _cors_headers(self.request))
        return response

    def _as_result(self, refusal: Refusal) -> HttpResponse | None:
        if refusal.reason in (Reason.CALL_NOT_PERMITTED, Reason.CALL_LIMITED):
            return challenge.as_tool_errors(refusal, self.calls)
        call_id = self.calls.lone_call_id
        if self.challenges_in_results and refusal.scopes and call_id is not None:
            return challenge.as_tool_result(self.request, self.resource, refusal, call_id)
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
        is_beside_django: bool = False,
    ) -> None:
        """`hint` is the scopes for a 401 to suggest, where others check more than `scopes`."""
        self.policy = Policy(scopes, tools, public_tools)
        self.hint = tuple(dict.fromkeys(hint)) or self.policy.scopes
        self.resource = resource
        self.hide_tools = hide_tools
        self.is_beside_django = is_beside_django
        self.can_set_headers = can_set_headers

    @property
    def judges_body(self) -> bool:
        return bool(self.policy.tools) or self.policy.has_public_tools or judges_calls()

    @property
    def reads_body(self) -> bool:
        return self.judges_body or call_log.is_wanted()

    @conceals
    def admit(self, request: HttpRequest) -> Admission | HttpResponse:
        """Sign the token's user in to the request, or return the response to send instead."""
        foresight = Foresight.take_from(request)
        try:
            headers = _cors_headers(request)
            resource = self.resource_of(request)
        except Refusal as refusal:
            return self.refuse(request, refusal)
        if request.method == "OPTIONS":
            response = responses.preflight(request, "GET, POST, DELETE, OPTIONS")
            responses.add_headers(response, headers)
            return response
        earlier = foresight.admission
        admission = Admission(self, request, resource, headers, get_config().tool_challenges)
        try:
            with responses.outage_as_refusal():
                if self.is_beside_django:
                    tenancy.require_middleware_not_needed()
                if earlier and earlier.guard is self and earlier.resource == resource:
                    admission = earlier
                elif self.policy.public_tools is None or "HTTP_AUTHORIZATION" in request.META:
                    self._require_token(admission, earlier)
                elif stand_in := self._require_public(admission):
                    responses.add_headers(stand_in, headers)
                    return stand_in
                foresight.require_caller_was_seen(request)
                if admission.oversight:
                    admission.oversight.judge()
        except Refusal as refusal:
            return admission.refuse(refusal)
        # Not twice, which would undo what middleware has made of the user.
        if not (earlier and earlier.access is admission.access):
            _sign_in(request, admission.access)
        _admissions_of(request)[self] = admission
        return admission

    def has_admitted(self, request: HttpRequest) -> bool:
        return self in _admissions_of(request)

    def refuse(
        self, request: HttpRequest, refusal: Refusal, access: Access | None = None
    ) -> HttpResponse:
        """`access` is given if the request had been admitted, and its view has run."""
        if access:
            refusal.about(access.client_id, access.family_id, access.user.pk)
        if access and access.family_id and isinstance(refusal, SessionEnded):
            # Again, since the view's rollback may have undone it.
            with suppress(db.Error):  # The next request will find the session over, too.
                revoke_family(access.family_id, refusal.reason.code, refusal.detail)
        _report(request, refusal)
        response = responses.json_error(refusal)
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

    def sign_in_for(self, resource: Resource, needed: Sequence[str]) -> Refusal:
        """It names the tool's own scopes too, so that one consent is enough."""
        usual = self.hint or resource.default_scopes
        wanted = [*usual, *(to_ask_for(resource, each) for each in needed)]
        return Refusal(Reason.TOKEN_MISSING, scopes=list(dict.fromkeys(wanted)))

    def _require_token(self, admission: Admission, earlier: Admission | None) -> None:
        request, resource = admission.request, admission.resource
        if earlier and earlier.access and earlier.resource == resource:
            admission.challenges_in_results = earlier.challenges_in_results
            admission.headers |= earlier.headers
            require_scopes(earlier.access, self._needed_by(admission))
            admission.access = earlier.access
            return
        if presented := drf_style_token(request):
            token: TokenRecord | Access = site_tokens.access_for(request, presented, resource)
        else:
            token = identify(request, presented := bearer_token(request), resource)
        if isinstance(token, TokenRecord):
            in_results = client_policy.challenges_in_results(token.tool_challenges)
            admission.challenges_in_results = in_results
        needed = self._needed_by(admission)
        _oversee(admission, token)
        admission.access, fresh = accept(token, presented, resource, needed, self.can_set_headers)
        admission.headers |= _handing_over(fresh)

    def _needed_by(self, admission: Admission) -> list[str]:
        if self.judges_body:
            admission.calls = read_calls(admission.request)
        elif self.reads_body:
            admission.calls = read_calls_if_possible(admission.request, admission.resource)
        return self.policy.needed_for(admission.calls.tools)

    def _require_public(self, admission: Admission) -> HttpResponse | None:
        """None if the server is to answer."""
        request, resource = admission.request, admission.resource
        is_endpoint = self._is_endpoint(request, resource)
        if is_endpoint and request.method == "POST":
            with suppress(Refusal):  # What cannot be read is not public.
                admission.calls = read_calls(request)
        _oversee(admission, None)
        checks_sessions = bool(resource.backend) or self.is_beside_django
        is_in_session = checks_sessions and bool(request.headers.get("Mcp-Session-Id"))
        if public.is_served(resource, self.policy, admission.calls, is_in_session):
            return None
        if is_endpoint and (stand_in := public.stand_in(request, admission.calls)):
            return stand_in
        raise self.sign_in_for(resource, self.policy.needed_for(admission.calls.tools))

    def _is_endpoint(self, request: HttpRequest, resource: Resource) -> bool:
        """An ASGI app's other routes would take no notice of a harmless message in its body."""
        return not self.is_beside_django or resource.is_at(request.path.removesuffix("/"))


def _oversee(admission: Admission, token: TokenRecord | Access | None) -> None:
    if (judges_calls() or call_log.is_wanted()) and not admission.oversight:
        Oversight(admission.resource, admission.calls, token, admission.request).begin()


def _report(request: HttpRequest, refusal: Refusal) -> None:
    responses.report(request, refusal)
    if outcomes := outcomes_of(request):
        outcomes.refused(refusal)


def _admissions_of(request: HttpRequest) -> dict[Guard, Admission]:
    admissions: dict[Guard, Admission] = vars(request).setdefault("_mcp_oauth_admissions", {})
    return admissions


def _sign_in(request: HttpRequest, access: Access | None) -> None:
    """Replace whatever the session's cookie said."""
    user = access.user if access else AnonymousUser()

    async def auser() -> Any:
        return user

    request.user, request.auser = user, auser
    request.auth = access  # type: ignore[attr-defined]


def _handing_over(fresh: minting.Minted | None) -> dict[str, str]:
    if fresh is None:
        return {}
    return {
        "X-New-Access-Token": fresh.value,
        "X-New-Token-Expires-In": str(seconds_between(timezone.now(), fresh.expires)),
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
