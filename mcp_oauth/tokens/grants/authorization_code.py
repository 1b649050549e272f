"""Authorization codes (RFC 6749 §4.1, RFC 7636)."""

from uuid import UUID

from django.db import transaction
from django.utils import timezone
from oauthlib.oauth2.rfc6749.grant_types.authorization_code import code_challenge_method_s256

from mcp_oauth.conf import get_config
from mcp_oauth.models import (
    AuthorizationCode,
    Client,
    TokenFamily,
    UpstreamSession,
    atomic,
    database,
)
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest, new_secret
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import minting, openid
from mcp_oauth.tokens.authorization import Authorization, mark_authorized, store_consent
from mcp_oauth.tokens.beginning import Start, begin_families
from mcp_oauth.tokens.eligibility import grantable_scopes
from mcp_oauth.tokens.revocation import revoke_for_replay


def issue_code(allowed: Authorization, user: User, tsid: UUID | None = None) -> str:
    code = new_secret()
    mark_authorized(allowed.client)
    store_consent(digest(code), allowed, user, tsid)
    return code


def redeem_code(
    client: Client, presented: str, verifier: str, redirect_uri: str | None, resource: str | None
) -> minting.Issued:
    code = AuthorizationCode.objects.select_related("user").filter(code=digest(presented)).first()
    if code is None or not get_config().is_issued_here(code.permit.resource):
        raise Refusal(Reason.UNKNOWN_CODE)
    if code.application_id != client.pk:
        raise Refusal(Reason.WRONG_CLIENT)
    try:
        return _redeem(client, code, verifier, redirect_uri, resource)
    except Refusal as refusal:
        refusal.about(user_id=code.user_id)
        raise


def _redeem(
    client: Client,
    code: AuthorizationCode,
    verifier: str,
    redirect_uri: str | None,
    resource: str | None,
) -> minting.Issued:
    # Before the test for replay, or anyone who saw the redirect could end the connection.
    if not code_challenge_method_s256(verifier, code.code_challenge):
        raise Refusal(Reason.PKCE_MISMATCH)
    if code.family_id:
        raise revoke_for_replay(code.family_id, Reason.CODE_REPLAYED)
    if code.expires <= timezone.now():
        raise Refusal(Reason.CODE_EXPIRED)
    # OAuth 2.1 lets it be left out, since PKCE does its job. A bare origin may gain a slash.
    if redirect_uri and not _same_redirect(redirect_uri, code.redirect_uri):
        raise Refusal(Reason.CODE_REDIRECT_MISMATCH, quoted_url(redirect_uri))
    if issued := spend(code, client, resource, TokenFamily.Grant.AUTHORIZATION_CODE):
        return issued
    if (
        winner := AuthorizationCode.objects.filter(pk=code.pk)
        .values_list("family", flat=True)
        .first()
    ):
        raise revoke_for_replay(winner, Reason.CODE_REPLAYED)
    raise Refusal(Reason.UNKNOWN_CODE)


def spend(
    code: AuthorizationCode, client: Client, resource: str | None, grant: TokenFamily.Grant
) -> minting.Issued | None:
    """Begin the family that the user consented to. None if another request was quicker."""
    code.application = client
    family = code.family_to_be(grant)
    family.user = code.user
    granted = grantable_scopes(family, client)
    if resource and not family.is_named_by(resource):
        raise Refusal(Reason.UNKNOWN_RESOURCE, f"{quoted_url(resource)} is not {family.resource}")
    return _begin_family(code, family, granted)


def _same_redirect(one: str, other: str) -> bool:
    shorter, longer = sorted((one, other), key=len)
    return one == other or (longer == f"{shorter}/" and shorter.count("/") == 2)


def _begin_family(
    code: AuthorizationCode, family: TokenFamily, scopes: list[str]
) -> minting.Issued | None:
    access = minting.access_token(family, scopes, family.created)
    refresh = minting.refresh_token(family, family.created, new_secret())
    id_token = openid.id_token(code, family, scopes)
    start = Start(family, [access.row, refresh.row], since=code.permit.given_at or code.created)
    with atomic():
        if not begin_families([start]):
            raise Refusal(Reason.FAMILY_REVOKED, "Before its code was redeemed.")
        if not AuthorizationCode.objects.filter(pk=code.pk, family=None).update(family=family):
            transaction.set_rollback(True, using=database())
            return None
        if family.tsid:
            UpstreamSession.objects.filter(pk=family.tsid).update(family=family)
        audit.record_for(family, audit.Kind.ISSUE, "code_redeemed")
    return minting.Issued(access, refresh.value, {"id_token": id_token} if id_token else {})
