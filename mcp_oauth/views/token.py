"""RFC 6749 §3.2."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta

from django.http import HttpRequest, HttpResponse, JsonResponse
from django.utils import timezone

from mcp_oauth.clients.authentication import Credentials, authenticated
from mcp_oauth.clients.lookup import ensure_workload_client
from mcp_oauth.conf import TrustedIssuer, get_config
from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.http.credentials import names_a_client
from mcp_oauth.http.endpoint import client_of, endpoint
from mcp_oauth.http.params import Params
from mcp_oauth.http.peer import address_of, own_address_of
from mcp_oauth.issuers import assertions
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.grants import (
    authorization_code,
    client_credentials,
    device_code,
    jwt_bearer,
    refresh_token,
)
from mcp_oauth.tokens.minting import Issued


def _authorization_code(client: Client, params: Params) -> Issued:
    code, verifier = params.require("code"), params.code_verifier()
    redirect_uri = params.get("redirect_uri")
    return authorization_code.redeem_code(client, code, verifier, redirect_uri, params.resource())


def _client_credentials(client: Client, params: Params) -> Issued:
    return client_credentials.issue_to_client(client, params.resource(), params.scopes())


def _device_code(client: Client, params: Params) -> Issued:
    return device_code.poll(client, params.require("device_code"), params.resource())


def _jwt_bearer(client: Client, params: Params) -> Issued:
    assertion = assertions.verify(params.require("assertion"), client.client_id)
    return jwt_bearer.redeem_assertion(client, assertion, params.resource(), params.scopes())


GRANTS = {
    "authorization_code": _authorization_code,
    "client_credentials": _client_credentials,
    DEVICE_CODE: _device_code,
    JWT_BEARER: _jwt_bearer,
}


@endpoint("POST")
def token(request: HttpRequest) -> HttpResponse:
    params = Params.from_body(request)
    grant_type = params.keyword("grant_type")
    if grant_type not in get_config().grant_types:
        is_a_name = re.fullmatch(r"password|implicit|urn:ietf:params:oauth:[\w:-]+", grant_type)
        raise Refusal(Reason.UNSUPPORTED_GRANT_TYPE, grant_type if is_a_name else "")
    if grant_type == "refresh_token":
        return _refresh(request, params)
    with _caller(request, params, grant_type) as client:
        _require_grant(client, grant_type)
        return JsonResponse(GRANTS[grant_type](client, params).as_response())


def _refresh(request: HttpRequest, params: Params) -> HttpResponse:
    """The commonest request, so one query reads both the token and its client."""
    found = refresh_token.find(params.get("refresh_token") or "")
    stale_at = timezone.now() + timedelta(seconds=1)
    with client_of(request, params, at_hand=found.application if found else None) as client:
        _require_grant(client, "refresh_token")
        if timezone.now() > stale_at:  # The client's document or keys had to be fetched.
            found = None
        presented = params.require("refresh_token")
        issued = refresh_token.redeem_refresh_token(
            client, presented, params.resource(), params.scopes(), found, own_address_of(request)
        )
        return JsonResponse(issued.as_response())


def _require_grant(client: Client, grant_type: str) -> None:
    if not client.may_ask_by(grant_type):
        raise Refusal(Reason.GRANT_NOT_ALLOWED, grant_type)


def _caller(
    request: HttpRequest, params: Params, grant_type: str
) -> AbstractContextManager[Client]:
    if grant_type == JWT_BEARER:
        presented = params.require("assertion")
        issuer = assertions.claimed_issuer(presented)
        if issuer and issuer.is_workload:
            return _workload(request, params, issuer)
        if issuer is None and not names_a_client(request, params):
            raise assertions.untrusted(presented)  # More telling than a missing client_id.
    return client_of(request, params, may_be_new=grant_type in (JWT_BEARER, DEVICE_CODE))


@contextmanager
def _workload(request: HttpRequest, params: Params, issuer: TrustedIssuer) -> Iterator[Client]:
    """Anyone can register a client, so that is no way round the limits on the issuer's own."""
    ensure_workload_client(issuer)
    if names_a_client(request, params):
        with client_of(request, params) as named:
            if named.is_operator_made or issuer.clients:
                yield named
                return
    with authenticated(Credentials(issuer.own_client_id), address_of(request)) as own:
        yield own
