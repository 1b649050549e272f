"""RFC 6749 §4.1.1: login, consent, and the way back to the client."""

from dataclasses import replace

from django.http import HttpRequest, HttpResponse

from mcp_oauth.clients import redirects
from mcp_oauth.clients.lookup import for_the_record, visiting_client
from mcp_oauth.conf import get_config
from mcp_oauth.consent import openid, page
from mcp_oauth.consent.request import PARAMETERS, by_redirect, resource_in
from mcp_oauth.http import long_urls, pages
from mcp_oauth.http.params import Params
from mcp_oauth.http.peer import address_of
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.authorization import Authorization, require_hinted


@pages.page
def authorize(request: HttpRequest) -> HttpResponse:
    if onwards := long_urls.resumed(request):
        return onwards
    # A field of the site's form may well be called `scope` or `state`.
    is_sites_form = bool(get_config().consent_form) and "client_id" in request.GET
    params = Params.from_browser(request, query_only=is_sites_form)
    client_id, state = params.require("client_id"), params.state()
    user, is_silent = pages.consenting_user_of(request), openid.is_silent(params)
    is_login_ours = not (get_config().consent_url or _provider_is_the_login(params))
    needs_login = user is None and is_login_ours and not is_silent
    try:
        # Until both of these pass there is nowhere safe to send the browser.
        client = visiting_client(client_id, address_of(request), user and user.pk)
        redirect_uri = redirects.choose(client, params.get("redirect_uri"))
    except Refusal as refusal:
        if refusal.reason is Reason.RATE_LIMITED and user is None and not is_silent:
            if needs_login:  # A user has an allowance of their own.
                return _to_login(request)
            if page.is_the_sites(resource := resource_in(params)):
                carried = params.pairs(*PARAMETERS, "redirect_uri")
                return page.to_the_sites(request, resource, carried)
        raise refusal.about(for_the_record(client_id)) from None
    if needs_login:
        return _to_login(request)
    try:
        return _page_or_code(request, params, by_redirect(params, client, redirect_uri), user)
    except Refusal as refusal:
        refusal.about(client_id, user_id=user and user.pk)
        if user is None and request.method != "POST" and not is_silent:
            raise  # RFC 9700 §4.11.2: anyone can register a URI, so this would be an open redirect.
        return pages.refuse_to_client(request, refusal, redirect_uri, state)


def _to_login(request: HttpRequest) -> HttpResponse:
    return openid.to_new_login(request) if get_config().openid_claims else pages.to_login(request)


def _provider_is_the_login(params: Params) -> bool:
    try:
        return resource_in(params).provider_is_the_login
    except Refusal:
        return get_config().resources[0].provider_is_the_login


def _page_or_code(
    request: HttpRequest, params: Params, asked: Authorization, user: User | None
) -> HttpResponse:
    if asked.resource.provider_is_the_login:
        user = None  # The provider will say who this is.
    wishes, auth_time = openid.Wishes.read(params), openid.auth_time_of(request, user)
    is_stale = wishes.need_new_login(auth_time)
    if page.is_the_sites(asked.resource):
        if "none" in wishes.prompt:
            raise Refusal(Reason.CONSENT_REQUIRED)
        # It names the redirect outright, so that a document that changes cannot move it.
        carried = [*params.pairs(*PARAMETERS), ("redirect_uri", asked.redirect_uri)]
        return page.to_the_sites(request, asked.resource, carried)
    if user and not is_stale:
        require_hinted(wishes.hinted_subject, user)
    if "none" in wishes.prompt:
        raise Refusal(Reason.CONSENT_REQUIRED if user and not is_stale else Reason.LOGIN_REQUIRED)
    if is_stale and user is None:
        raise Refusal(Reason.LOGIN_REQUIRED, "Only the provider knows when the user signed in.")
    if is_stale:
        return openid.to_new_login(request)
    asked = replace(asked, id_claims=openid.id_claims(wishes, auth_time))
    return page.respond(request, asked, user, params.state())
