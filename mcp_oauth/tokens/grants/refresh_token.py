"""Refreshing: rotation, replay detection, the grace window and lost answers (RFC 9700 §4.14)."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import timedelta

from django import db
from django.db.models import BigIntegerField, Case, DateTimeField, F, Subquery, UUIDField, When
from django.db.models.functions import Greatest, Least
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.conf.reader import CENTURY
from mcp_oauth.keys import signing
from mcp_oauth.models import Client, Token, TokenFamily, atomic
from mcp_oauth.models.orm import Param, PreparedSelect, PreparedUpdate, insert, insertion, send
from mcp_oauth.permissions import scopes
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import chain, locks, lost_answers, minting, windows
from mcp_oauth.tokens.authorization import mark_authorized
from mcp_oauth.tokens.eligibility import grantable_scopes
from mcp_oauth.tokens.revocation import revoke_for_replay

LIKELY_RACE = timedelta(seconds=60)
_NEVER = timedelta(seconds=CENTURY)

_NOW, _CUTOFF = Param("now", DateTimeField), Param("cutoff", DateTimeField)
_FAMILY, _GENERATION = Param("family", UUIDField), Param("generation", BigIntegerField)

_find = PreparedSelect(
    # The current signing key's id comes along, which saves a round trip.
    lambda: Token.objects.filter(token_checksum=Param("checksum")).annotate(
        current_kid=Subquery(signing.candidates(_NOW).values("kid")[:1])
    ),
    "application",
    "family",
    "user",
)
# The conditional write that spends a refresh token. Of several racers, it matches for one.
_spend = PreparedUpdate(
    lambda: TokenFamily.objects.unrevoked().filter(pk=_FAMILY, rotations=_GENERATION),
    rotations=F("rotations") + 1,
    unused_generation=Param("following", BigIntegerField),
    rotated_from=Param("mark"),
    expires_at=Greatest("expires_at", Param("until", DateTimeField)),
)
# A used refresh token keeps its expiry, so that a replay is recognised until then.
_retire = PreparedUpdate(
    lambda: Token.objects.filter(family=_FAMILY, generation=_GENERATION),
    used_at=_NOW,
    expires=Case(
        When(kind=Token.Kind.REFRESH, then=F("expires")), default=Least("expires", _CUTOFF)
    ),
)


def find(presented: str) -> Token | None:
    """With its client, so that authenticating the caller needs no query of its own."""
    return _find(checksum=digest(presented), now=timezone.now())


def redeem_refresh_token(
    client: Client,
    presented: str,
    resource: str | None,
    requested: Sequence[str],
    found: Token | None = None,
    address: str = "",
) -> minting.Issued:
    """`found` is what `find` has just returned. `address` is never a proxy's."""
    # Whoever loses a race looks again, and then finds the token used or its family revoked.
    for attempt in range(2):
        token = found if found and attempt == 0 else find(presented)
        if token is None or not token.is_refresh:
            raise Refusal(Reason.UNKNOWN_REFRESH_TOKEN)
        if not get_config().is_issued_here(token.family.resource):
            raise Refusal(Reason.UNKNOWN_REFRESH_TOKEN, "It is another customer's.")
        token.family.client = owner = _owner(token, client)
        token.family.user = token.user
        try:
            if issued := _redeem(owner, token, presented, resource, requested, address):
                if owner != client:
                    _keep_from_reaper(client)
                return issued
        except Refusal as refusal:
            refusal.about(family_id=token.family_id, user_id=token.user_id)
            raise
    raise Refusal(Reason.FAMILY_REVOKED).about(family_id=token.family_id if token else None)


def _keep_from_reaper(registered_anew: Client) -> None:
    """It never fails, since the old token is spent and the answer has to go out."""
    # With a savepoint, or a failure would undo the rotation in a host's own transaction.
    with suppress(Refusal, db.Error), atomic():
        mark_authorized(registered_anew)


def _owner(token: Token, caller: Client) -> Client:
    if token.application_id == caller.pk:
        return caller
    if token.application and windows.is_registered_anew(caller, token.application):
        return token.application
    raise Refusal(Reason.WRONG_CLIENT)


def _redeem(
    client: Client,
    token: Token,
    presented: str,
    resource: str | None,
    requested: Sequence[str],
    address: str,
) -> minting.Issued | None:
    family, now, grace = token.family, timezone.now(), client.grace
    if family.revoked_at:
        raise Refusal(Reason.FAMILY_REVOKED, family.revoked_reason)
    # Past its expiry it is answered only in a race with a first use that came just in time.
    window = min(grace, LIKELY_RACE) if token.is_expired() else grace
    is_in_grace = bool(token.used_at and window and now - token.used_at <= window)
    if (token.is_expired() and not is_in_grace) or minting.access_expiry(family, now) <= now:
        raise Refusal(Reason.REFRESH_EXPIRED)
    is_late = bool(token.used_at) and not is_in_grace
    is_own_window = is_late and windows.is_from_last_rotation(family, address)
    if is_late and not (is_own_window or _lost_its_answer(client, token)):
        raise _replay(client, token)
    if resource and not family.is_named_by(resource):
        raise Refusal(Reason.WRONG_RESOURCE, quoted_url(resource))
    granted = grantable_scopes(family, client)
    narrowed = scopes.at_refresh(requested, granted, family)
    access = minting.access_token(family, narrowed, now, token.current_kid)  # type: ignore[attr-defined]
    if is_own_window:
        return _catch_up(token, presented, access, address)
    if is_late:
        return _answer_again(client, token, presented, access, address)
    if token.used_at:
        return _join_current_generation(token, presented, access, address)
    if client.reusable_refresh_token and client.is_confidential:
        lost_answers.note_arrival(token.family_id, token.generation, client.is_forgiven)
        return _join_current_generation(token, presented, access, address)
    return _rotate(client, token, presented, access, address)


def _lost_its_answer(client: Client, token: Token) -> bool:
    return client.is_forgiven and lost_answers.answer_was_lost(token)


def _replay(client: Client, token: Token) -> Refusal:
    delay = timezone.now() - (token.used_at or timezone.now())
    reason = Reason.REFRESH_RACED if delay <= LIKELY_RACE else Reason.REFRESH_REPLAYED
    detail = f"{max(delay.total_seconds(), 0):.1f} seconds after its first use."
    was_forgivable = not client.is_forgiven and (
        delay <= client.grace_under(Client.RefreshReuse.FORGIVING)
        or lost_answers.answer_was_lost(token)
    )
    return revoke_for_replay(token.family_id, reason, detail, was_forgivable=was_forgivable)


def _rotate(
    client: Client, token: Token, presented: str, access: minting.Minted, address: str
) -> minting.Issued | None:
    family, now = token.family, access.row.created
    refresh = minting.refresh_token(family, now, chain.successor(family, presented))
    access.row.generation = refresh.row.generation = following = token.generation + 1
    old = {"family": family.pk, "generation": token.generation}
    until = max(access.expires, refresh.expires)
    mark = next(iter(windows.marks_of(family, following, address)), None)
    # Another window may be calling with the access token that this one replaces.
    cutoff = now + (_NEVER if client.allows_for_windows else client.grace)
    with atomic():
        locks.before_adding_tokens(token.user_id)
        if not _spend(**old, following=following, until=until, mark=mark):
            return None
        event = audit.event_about(family, audit.Kind.REFRESH, "rotated")
        retirement = _retire.statement(**old, now=now, cutoff=cutoff)
        send(retirement, insertion(access.row, refresh.row), insertion(event))
        audit.announce_on_commit(event)
    return minting.Issued(access, refresh.value)


def _join_current_generation(
    token: Token, presented: str, access: minting.Minted, address: str
) -> minting.Issued | None:
    with atomic():
        locks.before_adding_tokens(token.user_id)
        if not TokenFamily.objects.filter(pk=token.family_id).lock(until=access.expires):
            return None
        reason = "within_grace" if token.used_at else "reused"
        audit.record_for(token.family, audit.Kind.REFRESH, reason)
        return _add_to_chain(token, presented, access, address)


def _answer_again(
    client: Client, token: Token, presented: str, access: minting.Minted, address: str
) -> minting.Issued | None:
    with atomic():
        locks.before_adding_tokens(token.user_id)
        if not TokenFamily.objects.filter(pk=token.family_id).lock(until=access.expires):
            return None
        # Asked again under the lock, which a first use or a rotation has to wait for.
        if lost_answers.answer_was_lost(token):
            _require_current(token, access)
            lost_answers.replace_answers(token, max(client.grace, LIKELY_RACE))
            audit.record_repeatable(token.family, audit.Kind.REFRESH, "answer_lost")
            return _add_to_chain(token, presented, access, address)
    raise _replay(client, token)


def _catch_up(
    token: Token, presented: str, access: minting.Minted, address: str
) -> minting.Issued | None:
    families = TokenFamily.objects.filter(pk=token.family_id)
    with atomic():
        locks.before_adding_tokens(token.user_id)
        if not families.lock(until=access.expires):
            return None
        # Asked again under the lock, since a rotation may have come from elsewhere.
        if not windows.is_from_last_rotation(families.select_related("client").get(), address):
            return None
        _require_current(token, access)
        reason = "answer_lost" if lost_answers.answer_was_lost(token) else "same_address"
        audit.record_repeatable(token.family, audit.Kind.REFRESH, reason)
        return _add_to_chain(token, presented, access, address)


def _require_current(token: Token, access: minting.Minted) -> None:
    current = Token.objects.filter(family=token.family_id, kind=Token.Kind.REFRESH, used_at=None)
    if not current.filter(expires__gt=access.row.created).exists():
        raise Refusal(Reason.REFRESH_EXPIRED)


def _add_to_chain(
    token: Token, presented: str, access: minting.Minted, address: str
) -> minting.Issued:
    """Store an access token and hand out the current refresh token, so the chain never forks."""
    current, access.row.generation = chain.current(token, presented)
    insert(access.row)
    windows.forget_unless_from(token.family, access.row.generation, address)
    return minting.Issued(access, current)
