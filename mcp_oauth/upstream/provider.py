"""Talking OAuth to a provider, whatever its habits."""

from collections.abc import Generator
from dataclasses import replace
from typing import Any
from urllib.parse import parse_qsl, quote, urlencode

import httpx2
from authlib.integrations.httpx_client import OAuth2Client

from mcp_oauth.conf import Provider
from mcp_oauth.upstream import answers, oidc, transport
from mcp_oauth.upstream.vault import Tokens


def authorization_url(
    provider: Provider, redirect_uri: str, state: str, verifier: str, nonce: str
) -> str:
    """An empty verifier leaves PKCE out."""
    params = {**provider.authorize_params, "redirect_uri": redirect_uri}
    if provider.issuer:
        params["nonce"] = nonce
        if "offline_access" in provider.scopes and not provider.preset:
            params.setdefault("prompt", "consent")  # OpenID Connect Core §11
    habits = provider.habits
    params[habits.scope_param] = habits.scope_separator.join(provider.asked_scopes)
    endpoints = oidc.endpoints_of(provider)
    with _client(provider, endpoints) as client:
        url, _ = client.create_authorization_url(endpoints.authorize_url, state, verifier, **params)
    return str(url)


def exchange(provider: Provider, redirect_uri: str, code: str, verifier: str) -> answers.Answer:
    proof = {"code_verifier": verifier} if verifier else {}
    tokens, ids = _request_tokens(
        provider, grant_type="authorization_code", code=code, redirect_uri=redirect_uri, **proof
    )
    if tokens.scopes is None:  # RFC 6749 §5.1: then it granted what was asked.
        tokens = replace(tokens, scopes=provider.asked_scopes)
    return tokens, ids


def refresh(provider: Provider, refresh_token: str) -> Tokens:
    """The access token is empty if the answer held a refresh token and nothing else of use."""
    scope = {"scope": " ".join(provider.scopes)} if provider.habits.repeats_scopes else {}
    tokens, _ = _request_tokens(
        provider, grant_type="refresh_token", refresh_token=refresh_token, **scope
    )
    return tokens


def _request_tokens(provider: Provider, **params: str) -> answers.Answer:
    endpoints = oidc.endpoints_of(provider)
    received: list[answers.Answer] = []

    def receive(response: httpx2.Response) -> httpx2.Response:
        received.append(answers.read(provider, response, endpoints.auth_method))
        return httpx2.Response(200, json={})  # Authlib would refuse many an answer that we take.

    with transport.reaching(endpoints.token_url), _client(provider, endpoints) as client:
        client.register_compliance_hook("access_token_response", receive)
        client.fetch_token(
            endpoints.token_url,
            # As keywords, some names would be taken for Authlib's own options.
            body=urlencode(provider.token_params),
            auth=_auth(provider, endpoints),
            **params,
        )
    return received[0]


def _client(provider: Provider, endpoints: oidc.Endpoints) -> Any:
    options = transport.client_options(timeout=30)
    options["headers"] |= provider.habits.token_headers
    return OAuth2Client(
        provider.client_id,
        provider.client_secret,
        token_endpoint_auth_method=endpoints.auth_method,
        code_challenge_method="S256",
        **options,
    )


def _auth(provider: Provider, endpoints: oidc.Endpoints) -> httpx2.Auth | None:
    if endpoints.auth_method != "client_secret_basic":
        return None
    name, secret = provider.client_id, provider.client_secret
    if provider.habits.quotes_basic:  # RFC 6749 §2.3.1 asks for this, and Authlib leaves it out.
        name, secret = quote(name, ""), quote(secret, "")
    return (_BasicWithJson if provider.habits.takes_json else httpx2.BasicAuth)(name, secret)


class _BasicWithJson(httpx2.BasicAuth):
    """Authlib writes only forms, and this is the last point at which a request can be changed."""

    def auth_flow(
        self, request: httpx2.Request
    ) -> Generator[httpx2.Request, httpx2.Response, None]:
        form, headers = dict(parse_qsl(request.read().decode())), request.headers.copy()
        del headers["Content-Type"], headers["Content-Length"]
        yield from super().auth_flow(
            httpx2.Request(
                "POST", request.url, headers=headers, json=form, extensions=request.extensions
            )
        )
