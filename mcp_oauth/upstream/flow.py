"""From our consent, by way of the provider, to our authorization code."""

from dataclasses import dataclass, replace
from typing import Any
from uuid import UUID

from django.utils import timezone

from mcp_oauth.conf import Provider, get_config
from mcp_oauth.host import runtime
from mcp_oauth.models import AuthorizationCode, Client, TokenFamily
from mcp_oauth.models.permit import Permit
from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal, UpstreamError
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest, new_secret
from mcp_oauth.storage.throttle import Limit
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code
from mcp_oauth.tokens.grants.authorization_code import issue_code
from mcp_oauth.upstream import accounts, answers, arrivals, identity, oidc, vault
from mcp_oauth.upstream import provider as oauth
from mcp_oauth.upstream.arrivals import Arrival, Outcome

_ANONYMOUS_VISITS = Limit("sign-ins at a provider", 600, 3600)


@dataclass(frozen=True, repr=False)
class Visit:
    asked: Authorization
    provider: Provider
    arrival: Arrival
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
        url = oauth.authorization_url(provider, callback_url(callback), state, verifier, nonce)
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
    arrivals.expect(state, browser, remembered)
    return url


def resume(state: str | None, browser: str, error: str | None) -> Visit:
    if not state:
        said = f"The provider sent no state. {answers.plain_code(error)}"
        raise Refusal(Reason.UPSTREAM_BAD_STATE, said.strip())
    arrival = arrivals.arrive(state, browser)
    remembered = arrival.remembered
    client = Client.objects.filter(pk=remembered["client"], disabled=False).first()
    is_ours = get_config().is_issued_here(remembered["resource"])
    resource = get_config().resource(remembered["resource"]) if is_ours else None
    provider = resource and resource.upstream
    if not (client and resource and provider and provider.name == remembered["provider"]):
        arrival.forget()
        raise Refusal(Reason.UPSTREAM_BAD_STATE)
    request = remembered["asked"]
    notes = (remembered.get("context"), remembered.get("first_request"))
    permit = Permit.from_columns(resource.url, " ".join(request["scopes"]), *notes)
    asked = Authorization(
        client=client,
        resource=resource,
        permit=replace(permit, given_at=permit.given_at or arrival.begun_at),
        redirect_uri=request["redirect_uri"],
        code_challenge=request["code_challenge"],
        id_claims=remembered.get("id_claims"),
        device=remembered.get("device", ""),
    )
    later = {name: remembered[name] for name in ("callback", "has_session") if name in remembered}
    return Visit(asked, provider, arrival, **later, **remembered["visit"])


def finish(
    visit: Visit,
    signed_in: Any,
    arrived_at: str = "",
    *,
    code: str | None,
    error: str | None,
    iss: str | None,
) -> str | None:
    """Our code, or None if there is none to hand on: for a device, or once the client has used it.

    `arrived_at` is empty for the shared callback.
    """
    if not visit.arrival.is_first:
        return _repeat(visit, signed_in, arrived_at, is_approval=bool(code and not error))
    try:
        _check_arrival(visit, signed_in, arrived_at)
        outcome = _sign_in(visit, signed_in, code, error, iss)
    except Refusal as refusal:
        visit.arrival.note(Outcome(refused=refusal.reason.name, detail=refusal.detail))
        raise
    except BaseException:
        visit.arrival.forget()  # Or a reload would wait for an outcome that never comes.
        raise
    visit.arrival.note(outcome)
    return outcome.code or None


def _repeat(visit: Visit, signed_in: Any, arrived_at: str, *, is_approval: bool) -> str | None:
    """The same code, since the browser may follow either answer. The provider is not asked."""
    outcome = visit.arrival.outcome()
    if outcome.refused:
        reason = Reason.__members__.get(outcome.refused, Reason.UPSTREAM_SIGN_IN_FAILED)
        raise Refusal(reason, outcome.detail)
    try:
        _check_arrival(visit, signed_in, arrived_at)
    except Refusal as refusal:  # The client is not told: the first answer stands.
        raise Refusal(Reason.UPSTREAM_BAD_STATE, refusal.detail) from None
    unspent = AuthorizationCode.objects.filter(
        code=visit.asked.device or digest(outcome.code), family=None, expires__gt=timezone.now()
    )
    if is_approval and unspent.exists():
        return outcome.code or None
    # A client that got a spent code again would end its own connection by redeeming it.
    if TokenFamily.objects.live().filter(upstream_session=UUID(outcome.session)).exists():
        return None
    raise Refusal(Reason.UPSTREAM_BAD_STATE)


def _check_arrival(visit: Visit, signed_in: Any, arrived_at: str) -> None:
    if arrived_at != visit.callback:  # RFC 9700 §4.4.2.2: the code is another provider's.
        raise Refusal(Reason.UPSTREAM_DENIED, "The answer came to the wrong callback.")
    if not visit.provider.sign_in and not (signed_in and str(signed_in.pk) == visit.user_id):
        raise Refusal(Reason.UPSTREAM_DENIED, "The user who gave consent is no longer signed in.")


def _sign_in(
    visit: Visit, signed_in: Any, code: str | None, error: str | None, iss: str | None
) -> Outcome:
    asked, provider = visit.asked, visit.provider
    runtime.release_connections(pooled_only=True)
    try:
        code = _checked(code, error, iss, provider)
        tokens, ids = oauth.exchange(provider, callback_url(visit.callback), code, visit.verifier)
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
            return Outcome(session=str(session.pk))
        return Outcome(issue_code(asked, user, session.pk), str(session.pk))
    except Refusal:
        session.delete()
        raise


def callback_url(name: str) -> str:
    shared = get_config().endpoint("callback")
    return f"{shared}/{name}" if name else shared


def _checked(code: str | None, error: str | None, iss: str | None, provider: Provider) -> str:
    if error in ("server_error", "temporarily_unavailable"):
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, error)
    if error:
        raise Refusal(Reason.UPSTREAM_DENIED, answers.plain_code(error) or "It sent an error.")
    if not code:
        raise Refusal(Reason.UPSTREAM_DENIED, "It sent no code.")
    if not _is_from(provider, iss):
        said = f"is from another issuer, {quoted_url(iss)}" if iss else "lacks the promised `iss`."
        raise Refusal(Reason.UPSTREAM_DENIED, f"The answer {said}")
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
