"""Sliding expiry, for clients that never refresh."""

import logging
from datetime import datetime

from django import db
from django.db.models import QuerySet
from django.utils import timezone

from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.keys import signing
from mcp_oauth.models import Token, TokenFamily, atomic, policy
from mcp_oauth.models.orm import insert
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest
from mcp_oauth.tokens import locks, minting, uses
from mcp_oauth.tokens.eligibility import ENDINGS, grantable_scopes
from mcp_oauth.tokens.verification import TokenRecord

logger = logging.getLogger("mcp_oauth")


def slide(token: TokenRecord, presented: str, *, can_hand_over: bool) -> minting.Minted | None:
    """Past half its life, an opaque token's expiry moves and a JWT gets a successor."""
    now = timezone.now()
    if not _is_due(token, now) or (token.signing_key_id and not can_hand_over):
        return None
    try:
        return outside_transaction(_extend, token, presented, now)
    except (Refusal, db.OperationalError) as error:
        if isinstance(error, Refusal) and error.reason in ENDINGS:
            raise token.refusal(Reason.TOKEN_REVOKED, error.reason.code) from None
        # The token in hand is good all the same.
        logger.warning("A token of family %s did not slide: %s", token.family_id, error)
        return None


def _extend(token: TokenRecord, presented: str, now: datetime) -> minting.Minted | None:
    family = TokenFamily.objects.select_related("client", "user").filter(pk=token.family_id).first()
    if family is None or token.expires is None:
        return None
    generation = Token.objects.filter(family=family, generation=family.rotations)
    refresh = generation.filter(kind=Token.Kind.REFRESH).first()
    if refresh is None or refresh.expires is None:
        return None
    expires = min(refresh.expires, minting.access_expiry(family, now))
    if expires <= token.expires:
        return None
    if refresh.last_used_at is None or refresh.last_used_at <= now - uses.RESOLUTION:
        generation.filter(pk=refresh.pk).update(last_used_at=now)
    if token.signing_key_id:
        row = minting.new_row(family, Token.Kind.ACCESS, token.scope.split(), now, expires)
        return _successor(token, row, jti=digest(f"slid:{presented}"))
    if _still_granted(token, family):
        with atomic():  # So that a failure does not spoil a transaction of the host's.
            if _unless_ended(token).update(expires=expires):
                token.expires = expires
    return None


def _successor(token: TokenRecord, row: Token, jti: str) -> minting.Minted | None:
    """Each JWT has one. Signatures of both kinds are deterministic, so the same one can be handed
    out again and again although only its digest is kept."""
    family = row.family
    successors = Token.objects.filter(
        family=family, generation=row.generation, slid_from=token.id, used_at=None, revoked_at=None
    )
    if not successors.exists() and _still_granted(token, family):
        row.slid_from = token.id
        minted = minting.as_jwt(row, signing.signer(), jti)
        with atomic():
            locks.before_adding_tokens(family.user_id)
            locked = TokenFamily.objects.filter(pk=family.pk).lock()
            if locked and _unless_ended(token).exists() and not successors.exists():
                insert(row)
                return minted
    if (stored := successors.first()) is None:
        return None
    checksum, stored.family = stored.token_checksum, family
    again = minting.as_jwt(stored, signing.signer(stored.signing_key_id), jti)
    return again if again.row.token_checksum == checksum else None


def _still_granted(token: TokenRecord, family: TokenFamily) -> bool:
    """Sliding takes the place of a refresh, so it asks what a refresh would."""
    granted = grantable_scopes(family, family.client) if family.client else []
    return set(token.scope.split()) <= set(scopes.with_implied(granted))


def _unless_ended(token: TokenRecord) -> QuerySet[Token]:
    return Token.objects.filter(pk=token.id, used_at=None, revoked_at=None)


def _is_due(token: TokenRecord, now: datetime) -> bool:
    if not policy.slides(token.sliding_expiry) or token.expires is None or token.used_at:
        return False
    if token.grant not in (TokenFamily.Grant.AUTHORIZATION_CODE, TokenFamily.Grant.DEVICE_CODE):
        return False
    # An opaque token's own span stretches each time that its expiry moves.
    lifetime = policy.access_lifetime(token.access_token_seconds)
    life = token.expires - token.created if token.signing_key_id else lifetime
    return token.expires - now < life / 2
