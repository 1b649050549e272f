"""The consent service's front end in JSON."""

from dataclasses import replace
from urllib.parse import urljoin

from rest_framework.request import Request
from rest_framework.response import Response

from mcp_oauth.api import forms
from mcp_oauth.api.base import UsersOwnView, refused
from mcp_oauth.api.serializers import AnswerSerializer, QuestionSerializer
from mcp_oauth.clients import redirects
from mcp_oauth.clients.lookup import visiting_client
from mcp_oauth.consent import device, openid, outcome, page, service, session
from mcp_oauth.consent.handle import Handle, page_for
from mcp_oauth.consent.provider import browser_of
from mcp_oauth.consent.question import Question
from mcp_oauth.consent.request import by_redirect
from mcp_oauth.http import pages, responses
from mcp_oauth.http.params import Params
from mcp_oauth.http.peer import address_of
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.authorization import Authorization, require_hinted
from mcp_oauth.tokens.grants import device_code


class ConsentView(UsersOwnView):
    def get(self, request: Request, handle: str) -> Response:
        """What to ask the user."""
        return self._respond(handle, None)

    def post(self, request: Request, handle: str) -> Response:
        """The user's answer. Send the browser to `redirect_to`."""
        given = AnswerSerializer(data=request.data)
        if not given.is_valid():
            return Response(forms.flattened(given.errors), 400)
        data = given.validated_data
        form = forms.as_posted(data.get("form") or {})
        return self._respond(handle, service.Answer(data["allow"], data.get("scopes"), form))

    def _respond(self, sealed: str, answer: service.Answer | None) -> Response:
        handle = Handle.open(sealed)
        if answer and handle.user_code:
            ended = device_code.answered_under(handle.user_code, self.user, answer.allow)
            if ended:
                return Response({"redirect_to": device.ended_url(ended)})
        params = Params(handle.params)
        asked = self._asked(handle, params)
        handle.claim(self.user, browser_of(self.request._request))
        vars(self.request)["consent_url"] = page_for(sealed)  # For CAN_CONSENT to come back to.
        try:
            return self._ask_or_decide(handle, params, asked, answer)
        except Refusal as refusal:
            refusal.about(asked.client.client_id, user_id=self.user.pk)
            url = self._way_out(asked, params, refusal, is_final=answer is not None)
            if answer and refusal.reason is not Reason.LOGIN_REQUIRED:  # That one can be mended.
                return Response({"redirect_to": url})
            return refused(refusal, url)

    def _asked(self, handle: Handle, params: Params) -> Authorization:
        """Judged anew, since the client or the settings may have changed."""
        if not handle.user_code:
            address = address_of(self.request._request)
            client = visiting_client(params.require("client_id"), address, self.user.pk)
            redirect_uri = redirects.choose(client, params.get("redirect_uri"))
            asked = by_redirect(params, client, redirect_uri)
        elif waiting := device_code.waiting_under(handle.user_code):
            redirects.check_device((asked := waiting).client)
        else:
            raise Refusal(Reason.UNKNOWN_USER_CODE)
        has_provider = bool(asked.resource.upstream)
        if not page.is_the_sites(asked.resource) or has_provider != bool(handle.browser):
            raise Refusal(Reason.HANDLE_INVALID, "The settings have changed.")
        return asked

    def _ask_or_decide(
        self, handle: Handle, params: Params, asked: Authorization, answer: service.Answer | None
    ) -> Response:
        request, user = self.request, self.user
        wishes, auth_time = openid.Wishes.read(params), openid.auth_time_of(request, user)
        require_hinted(wishes.hinted_subject, user)
        if wishes.need_new_login(auth_time, handle.made_at):
            raise Refusal(Reason.LOGIN_REQUIRED)
        if elsewhere := session.detour(request, user, asked.client, asked.resource.url):
            # A script cannot read a redirect, so it goes in the body.
            url = urljoin(handle.issuer, elsewhere["Location"]) if "Location" in elsewhere else ""
            if answer and url:
                return Response({"redirect_to": url})
            return refused(Refusal(Reason.SESSION_NOT_TRUSTED), url)
        asked = replace(asked, id_claims=openid.id_claims(wishes, auth_time))
        result = service.decide(asked, user, answer) if answer else service.ask(asked, user)
        if not isinstance(result, Question):
            about = (result, user, params.state(), handle.browser)
            url = outcome.carry_out(request, *about, has_session=False)
            return Response({"redirect_to": url or device.ended_url()})
        if answer:
            return Response(forms.errors_of(result), 400)
        details = result.details() | {"user_code": handle.user_code}
        return Response(QuestionSerializer(details).data)

    def _way_out(
        self, asked: Authorization, params: Params, refusal: Refusal, is_final: bool
    ) -> str:
        """Where our own page would have sent the browser."""
        if asked.device:
            device.refuse(self.request._request, asked, refusal, is_final=is_final)
            return device.ended_url(refusal.reason.code)
        responses.report(self.request._request, refusal)
        return pages.client_url(asked.redirect_uri, params.state(), **refusal.wire)
