"""RFC 6749 §4.1.1: login, consent, and the way back to the client."""

from typing import Any
from urllib.parse import urlsplit

from django.http import HttpRequest, HttpResponse

from mcp_oauth import scopes, uris
from mcp_oauth.clients import redirects
from mcp_oauth.clients.lookup import visiting_client
from mcp_oauth.conf import Resource, get_config
from mcp_oauth.errors import Refusal
from mcp_oauth.http.peer import address_of
from mcp_oauth.models import Client
from mcp_oauth.reasons import Reason
from mcp_oauth.tokens.code_grant import Authorization, issue_code
from mcp_oauth.views import callback, pages
from mcp_oauth.views.params import Params


@pages.page
def authorize(request: HttpRequest) -> HttpResponse:
    params = Params.from_browser(request)
    client_id, state, user = params.require("client_id"), params.state(), pages.user_of(request)
    needs_login = user is None and not _provider_is_the_login(params)
    try:
        # Until both of these pass there is nowhere safe to send the browser.
        client = visiting_client(client_id, address_of(request), user and user.pk)
        redirect_uri = redirects.choose(client, params.get("redirect_uri"))
    except Refusal as refusal:
        if not (needs_login and refusal.reason is Reason.RATE_LIMITED):
            raise refusal.about(client_id) from None
        return pages.to_login(request)  # A user has an allowance of their own.
    if needs_login:
        return pages.to_login(request)
    try:
        return _ask(request, params, _authorization(params, client, redirect_uri), user)
    except Refusal as refusal:
        refusal.about(client_id, user_id=user and user.pk)
        if user is None and request.method != "POST":
            raise  # RFC 9700 §4.11.2: anyone can register a URI, so this would be an open redirect.
        return pages.refuse_to_client(request, refusal, redirect_uri, state)


def _provider_is_the_login(params: Params) -> bool:
    try:
        provider = _resource(params).upstream
    except Refusal:
        provider = get_config().resources[0].upstream
    return bool(provider and provider.sign_in)


def _resource(params: Params) -> Resource:
    config, url = get_config(), params.resource()
    resource = config.resource(url) if url else config.resources[0]
    if resource is None:
        raise Refusal(Reason.UNKNOWN_RESOURCE, url or "")
    return resource


def _authorization(params: Params, client: Client, redirect_uri: str) -> Authorization:
    if params.keyword("response_type") != "code":
        raise Refusal(Reason.UNSUPPORTED_RESPONSE_TYPE)
    if "authorization_code" not in client.grant_types:
        raise Refusal(Reason.GRANT_NOT_ALLOWED, "authorization_code")
    challenge, resource = params.code_challenge(), _resource(params)
    if not client.may_use(resource):
        raise Refusal(Reason.UNKNOWN_RESOURCE, f"The client is not allowed {resource.url}")
    chosen = scopes.choose(params.scopes(), resource, client)
    return Authorization(client, redirect_uri, resource, chosen, challenge)


def _ask(request: HttpRequest, params: Params, asked: Authorization, user: Any) -> HttpResponse:
    provider = asked.resource.upstream
    if provider and provider.sign_in:
        user = None  # The provider will say who this is.
    elif not scopes.site_permits(user, asked.client, asked.resource, asked.scopes):
        raise Refusal(Reason.NOT_PERMITTED)
    # From the form alone: a link that carried "allow" in its query must decide nothing.
    if "deny" in request.POST:
        raise Refusal(Reason.USER_DENIED)
    if "allow" not in request.POST:
        return pages.show(request, "consent", _consent_context(request, asked, user))
    if provider:
        return callback.go_to_provider(request, asked, params.state(), user)
    return pages.back_to_client(asked.redirect_uri, params.state(), code=issue_code(asked, user))


def _consent_context(request: HttpRequest, asked: Authorization, user: Any) -> dict[str, Any]:
    client, redirect, words = asked.client, urlsplit(asked.redirect_uri), get_config().scopes
    is_web = redirect.scheme in ("http", "https")
    return {
        "client": client,
        "client_name": client.name,
        "self_declared": not client.is_operator_made,
        "document_host": urlsplit(client.client_id).hostname if client.is_document else "",
        "redirect_host": redirect.hostname if is_web else f"{redirect.scheme}://{redirect.netloc}",
        "redirect_is_local": not is_web or uris.is_loopback(asked.redirect_uri),
        "loopback_only": all(map(uris.is_loopback, client.redirect_uris.split())),
        "resource_url": asked.resource.url,
        "resource_name": asked.resource.name,
        "scopes": [words[name] or name for name in scopes.with_implied(asked.scopes)],
        "account": user and user.get_username(),
        "provider": asked.resource.upstream and asked.resource.upstream.name,
        # Named outright, so that a document that changes before the click cannot move it.
        "action": redirects.with_params(
            request.get_full_path(), {"redirect_uri": asked.redirect_uri}
        ),
    }
