"""From our consent, by way of the provider, to our authorization code."""

import json
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

from cryptography.fernet import InvalidToken
from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.host import runtime
from mcp_oauth.models import Client, UpstreamLogin
from mcp_oauth.models.permit import Permit
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal, UpstreamError
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import cipher, digest, new_secret
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings import uris
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code
from mcp_oauth.tokens.grants.authorization_code import issue_code
from mcp_oauth.upstream import accounts, answers, identity, oidc, vault
from mcp_oauth.upstream import provider as oauth

LIFETIME = timedelta(minutes=15)
_ANONYMOUS_VISITS = Limit("sign-ins at a provider", 600, 3600)


@dataclass(frozen=True, repr=False)
class Visit:
    asked: Authorization
    provider: Provider
    client_state: str | None
    user_id: str | None
    verifier: str
    nonce: str
    callback: str = ""  # The provider's name if it was given its own callback.
    has_session: bool = True  # False if the user consented on the site's own page.


def begin(
    asked: Authorization,
    client_state: str | None,
    user: User | None,
    browser: str,
    address: str,
    *,
    has_session: bool = True,
) -> str:
    """Remember the consent, and return where to send the browser."""
    provider = asked.resource.upstream
    assert provider  # noqa: S101
    if user is None:
        _ANONYMOUS_VISITS.spend(address)
    state, nonce = new_secret(), new_secret()
    verifier = new_secret() if provider.pkce else ""
    callback = provider.name if provider.own_callback else ""
    try:
        url = oauth.authorization_url(provider, _callback_url(callback), state, verifier, nonce)
    except UpstreamError as error:
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, error.detail) from None
    remembered = {
        "client": asked.client.pk,
        "resource": asked.resource.url,
        "provider": provider.name,
        "asked": {n: getattr(asked, n) for n in ("redirect_uri", "scopes", "code_challenge")},
        "first_request": asked.permit.as_columns()["first_request"],
        "context": asked.permit.context,
        "id_claims": asked.id_claims,
        "device": asked.device,
        "callback": callback,
        "has_session": has_session,
        # Workers of the first release fail on any other key in here.
        "visit": {
            "client_state": client_state,
            "user_id": user and str(user.pk),
            "verifier": verifier,
            "nonce": nonce,
        },
    }
    UpstreamLogin.objects.create(
        state_digest=digest(state),
        browser_digest=digest(browser),
        encrypted_request=cipher().encrypt(json.dumps(remembered).encode()).decode(),
        expires=timezone.now() + LIFETIME,
    )
    return url


def resume(state: str, browser: str) -> Visit:
    """Once, and only in the browser that gave consent: a link to the provider can be passed on."""
    pending = UpstreamLogin.objects.filter(
        state_digest=digest(state), browser_digest=digest(browser), expires__gt=timezone.now()
    )
    login = pending.first()
    if login is None or not pending.delete()[0]:
        raise Refusal(Reason.UPSTREAM_BAD_STATE)
    try:
        remembered = json.loads(cipher().decrypt(login.encrypted_request))
    except InvalidToken:
        raise Refusal(Reason.UPSTREAM_BAD_STATE) from None
    client = Client.objects.filter(pk=remembered["client"], disabled=False).first()
    is_ours = get_config().is_issued_here(remembered["resource"])
    resource = get_config().resource(remembered["resource"]) if is_ours else None
    provider = resource and resource.upstream
    if not (client and resource and provider and provider.name == remembered["provider"]):
        raise Refusal(Reason.UPSTREAM_BAD_STATE)
    request = remembered["asked"]
    notes = (remembered.get("context"), remembered.get("first_request"))
    permit = Permit.from_columns(resource.url, " ".join(request["scopes"]), *notes)
    asked = Authorization(
        client=client,
        resource=resource,
        permit=replace(permit, given_at=permit.given_at or login.expires - LIFETIME),
        redirect_uri=request["redirect_uri"],
        code_challenge=request["code_challenge"],
        id_claims=remembered.get("id_claims"),
        device=remembered.get("device", ""),
    )
    later = {name: remembered[name] for name in ("callback", "has_session") if name in remembered}
    return Visit(asked, provider, **later, **remembered["visit"])


def finish(
    visit: Visit,
    signed_in: Any,
    arrived_at: str = "",
    *,
    code: str | None,
    error: str | None,
    iss: str | None,
) -> str:
    """Returns our code, or "" for a device. `arrived_at` is empty for the shared callback."""
    asked, provider = visit.asked, visit.provider
    if arrived_at != visit.callback:  # RFC 9700 §4.4.2.2: the code is another provider's.
        raise Refusal(Reason.UPSTREAM_DENIED, "The answer came to the wrong callback.")
    if not provider.sign_in and not (signed_in and str(signed_in.pk) == visit.user_id):
        raise Refusal(Reason.UPSTREAM_DENIED, "The user who gave consent is no longer signed in.")
    runtime.release_connections(pooled_only=True)
    try:
        code = _checked(code, error, iss, provider)
        tokens, ids = oauth.exchange(provider, _callback_url(visit.callback), code, visit.verifier)
        if not tokens.access_token:
            raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, "The provider gave no access token.")
        subject, claims = accounts.identify(provider, tokens, ids, visit.nonce)
    except UpstreamError as failure:
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, failure.detail) from None
    user = identity.admitted_user(provider, subject, claims) if provider.sign_in else signed_in
    permitted = scopes.permitted_part(
        user, asked.client, asked.resource, asked.scopes, asked.permit.context
    )
    asked = asked.permitting(scopes=permitted)
    session = vault.create(user, asked.client, provider, subject, tokens)
    try:
        if asked.device:
            device_code.approve(asked, user, session.pk)
            return ""
        return issue_code(asked, user, session.pk)
    except Refusal:
        session.delete()
        raise


def _callback_url(name: str) -> str:
    shared = get_config().endpoint("callback")
    return f"{shared}/{name}" if name else shared


def _checked(code: str | None, error: str | None, iss: str | None, provider: Provider) -> str:
    if error in ("server_error", "temporarily_unavailable"):
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, error)
    if error or not code:
        raise Refusal(Reason.UPSTREAM_DENIED, answers.plain_code(error) or "It sent no code.")
    if not _is_from(provider, iss):
        raise Refusal(Reason.UPSTREAM_DENIED, "The answer is from another issuer.")
    return code


def _is_from(provider: Provider, iss: str | None) -> bool:
    """RFC 9207 §2.4: where providers share a callback, a code must not go to the wrong one."""
    endpoints = oidc.endpoints_of(provider)
    if iss is None:
        return not endpoints.sends_iss
    if endpoints.issuer and "{" not in endpoints.issuer:
        return iss == endpoints.issuer
    is_alone = len(get_config().upstreams) == 1
    return is_alone or uris.origin(iss) == uris.origin(endpoints.authorize_url)
