"""Authorization codes (RFC 6749 §4.1, RFC 7636)."""

import json
from dataclasses import dataclass
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db import transaction
from django.utils import timezone
from oauthlib.oauth2.rfc6749.grant_types.authorization_code import code_challenge_method_s256

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import (
    AuthorizationCode,
    Client,
    TokenFamily,
    UpstreamSession,
    atomic,
    database,
)
from mcp_oauth.models.orm import insert
from mcp_oauth.permissions.context import Context
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest, new_secret
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import minting, openid
from mcp_oauth.tokens.eligibility import grantable_scopes
from mcp_oauth.tokens.revocation import revoke_for_replay


@dataclass(frozen=True)
class Authorization:
    """What a client asks a user for, checked and ready for consent."""

    client: Client
    redirect_uri: str
    resource: Resource
    scopes: list[str]
    code_challenge: str
    # See TokenFamily. `scopes` may be the user's change of what the client asked for.
    first_request: dict[str, Any] | None = None
    context: Context | None = None
    id_claims: dict[str, Any] | None = None  # `nonce` and `auth_time`, for the ID token.
    device: str = ""  # The digest of a device code. Then there is no redirect and no challenge.


def issue_code(asked: Authorization, user: Any, tsid: UUID | None = None) -> str:
    code = new_secret()
    mark_authorized(asked.client)
    store_consent(digest(code), asked, user, tsid)
    return code


def mark_authorized(client: Client) -> None:
    """From here on the reaper leaves this client alone, unless it has just been quicker."""
    if client.authorized_at is None:
        marked = Client.objects.filter(pk=client.pk).update(authorized_at=timezone.now())
        if not marked:
            raise Refusal(Reason.UNKNOWN_CLIENT)


def store_consent(code_digest: str, asked: Authorization, user: Any, tsid: UUID | None) -> None:
    client, now = asked.client, timezone.now()
    with atomic():
        AuthorizationCode.objects.create(
            code=code_digest,
            application=client,
            user=user,
            redirect_uri=asked.redirect_uri,
            resource=[asked.resource.url],
            scope=" ".join(asked.scopes),
            code_challenge=asked.code_challenge,
            code_challenge_method="S256",
            expires=now + timedelta(seconds=get_config().code_seconds),
            tsid=tsid,
            first_request=asked.first_request,
            context=asked.context,
            claims=json.dumps(asked.id_claims) if asked.id_claims else "",
        )
        detail = f"{asked.resource.url}: {' '.join(asked.scopes)}"
        audit.record(audit.Kind.CONSENT, "consented", detail, client_id=client.client_id, user=user)


def redeem_code(
    client: Client, presented: str, verifier: str, redirect_uri: str | None, resource: str | None
) -> minting.Issued:
    code = AuthorizationCode.objects.select_related("user").filter(code=digest(presented)).first()
    if code is None:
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
    family = TokenFamily(
        grant=grant,
        user=code.user,
        client=client,
        resource=code.resource[0],
        scope=code.scope,
        first_request=code.first_request,
        context=code.context,
        tsid=code.tsid,
    )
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
    family.expires_at = max(access.expires, refresh.expires)
    this_code = AuthorizationCode.objects.filter(pk=code.pk)
    with atomic():
        insert(family)
        if not this_code.filter(family=None).update(family=family):
            transaction.set_rollback(True, using=database())
            return None
        if family.tsid:
            UpstreamSession.objects.filter(pk=family.tsid).update(family=family)
        insert(access.row, refresh.row)
        audit.record_for(family, audit.Kind.ISSUE, "code_redeemed")
    return minting.Issued(access, refresh.value, {"id_token": id_token} if id_token else {})
