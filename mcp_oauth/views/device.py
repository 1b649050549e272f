"""RFC 8628: the endpoint at which a device begins, and the page at which its user answers."""

from contextlib import ExitStack
from dataclasses import replace

from django.http import HttpRequest, HttpResponse, JsonResponse

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.consent import device as outcome
from mcp_oauth.consent import openid, page
from mcp_oauth.consent.request import asked_in
from mcp_oauth.http import pages, responses
from mcp_oauth.http.endpoint import client_of, endpoint
from mcp_oauth.http.params import Params
from mcp_oauth.http.peer import address_of
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code

_NEW_CODES = Limit("device codes", 600, 3600)
_GUESSES_BY_USER = Limit("wrong user codes by one user", 5, 600)
_GUESSES_BY_ADDRESS = Limit("wrong user codes from one address", 20, 600)


@endpoint("POST")
def device_authorization(request: HttpRequest) -> HttpResponse:
    params = Params.from_body(request)
    with client_of(request, params, may_be_new=True) as client:
        if not client.may_ask_by(DEVICE_CODE):
            raise Refusal(Reason.GRANT_NOT_ALLOWED, DEVICE_CODE)
        redirects.check_device(client)
        asked = asked_in(params, client)
        _NEW_CODES.spend(address_of(request))
    codes, link = device_code.begin(asked), get_config().endpoint("device")
    body = {
        "device_code": codes.device_code,
        "user_code": codes.user_code,
        "verification_uri": link,
        "verification_uri_complete": f"{link}?user_code={codes.user_code}",
        "expires_in": device_code.LIFETIME_SECONDS,
        "interval": device_code.INTERVAL_SECONDS,
    }
    return JsonResponse(body)


@pages.page
def device(request: HttpRequest) -> HttpResponse:
    config, user = get_config(), pages.consenting_user_of(request)
    logs_in_later = config.consent_url or any(e.provider_is_the_login for e in config.resources)
    if user is None and not logs_in_later:
        return pages.to_login(request)
    params = Params.from_browser(request, query_only=True)
    if config.consent_url and (ended := params.get("outcome")):
        return outcome.ended_page(request, ended)
    if not (typed := params.get("user_code")):
        return pages.show(request, "device", {})
    asked = _waiting_under(request, typed, user)
    is_repeat = asked is None and request.method == "POST"
    if is_repeat and (ended := device_code.answered_under(typed, user, "deny" not in request.POST)):
        return outcome.ended_page(request, ended)
    if asked is None:
        responses.report(request, Refusal(Reason.UNKNOWN_USER_CODE).about(user_id=user and user.pk))
        return pages.show(request, "device", {"is_wrong": True}, status=400)
    if page.is_the_sites(asked.resource):
        return page.to_the_sites(request, asked.resource, [], device_code.as_shown(typed))
    if asked.resource.provider_is_the_login:
        user = None
    elif user is None:
        return pages.to_login(request)
    try:
        return _page_or_approval(request, asked, user)
    except Refusal as refusal:
        refusal.about(asked.client.client_id, user_id=user and user.pk)
        return outcome.refused(request, asked, refusal, is_final=request.method == "POST")


def _waiting_under(request: HttpRequest, typed: str, user: User | None) -> Authorization | None:
    """Each try is counted first, against guesses that come together, and stays if it was wrong."""
    limits = {_GUESSES_BY_USER: str(user.pk)} if user else {}
    limits[_GUESSES_BY_ADDRESS] = address_of(request)
    with ExitStack() as refunds:
        for limit, subject in limits.items():
            limit.spend(subject)
            refunds.callback(limit.give_back, subject)
        if (asked := device_code.waiting_under(typed)) is None:
            refunds.pop_all()
    return asked


def _page_or_approval(
    request: HttpRequest, asked: Authorization, user: User | None
) -> HttpResponse:
    redirects.check_device(asked.client)
    id_claims = openid.id_claims(openid.Wishes(), openid.auth_time_of(request, user))
    return page.respond(request, replace(asked, id_claims=id_claims), user)
