"""Ending tokens and families."""

from collections import defaultdict
from functools import partial
from typing import Any
from uuid import UUID

from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.host import runtime
from mcp_oauth.models import (
    AuthorizationCode,
    Client,
    Ending,
    Revocation,
    Token,
    TokenFamily,
    UpstreamSession,
    atomic,
    database,
)
from mcp_oauth.models.base import in_batches
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest
from mcp_oauth.tokens import earlier_releases, endings, locks, narrowing, windows

NO_FILTER = "Give a user, client, resource, context or id, and none that is empty."


def revoke_family(family_id: UUID, reason: str, detail: str = "") -> TokenFamily | None:
    """End one connection. If an issuer vouched for it, end what that issuer has said so far too."""
    with atomic():
        family = _revoke(family_id, reason, detail)
        if family and family.issuer:
            _end_assertions(family, reason)
    return family


def _revoke(family_id: UUID, reason: str, detail: str) -> TokenFamily | None:
    """The guard reads the family's row with the token's, so this one write ends them all."""
    families = TokenFamily.objects.filter(pk=family_id)
    ending = {"revoked_at": timezone.now(), "revoked_reason": reason, "is_ending_recorded": True}
    if not families.unrevoked().update(**ending):
        return None
    family = families.select_related("client").get()
    if family.tsid:
        UpstreamSession.objects.filter(pk=family.tsid).delete()
    audit.record_for(family, audit.Kind.REVOCATION, str(reason), detail)
    return family


def _end_assertions(family: TokenFamily, reason: str, resource: str = "") -> None:
    client_id = "" if _may_change_client(family) else family.public_client_id
    named = {"client_id": client_id, "resource": resource, "issuer": family.name}
    endings.record(Revocation(user_id=family.user_id, reason=reason, **named))


def _may_change_client(family: TokenFamily) -> bool:
    """A workload's JWT names no client, and could come back through another."""
    enterprises = [e.name for e in get_config().trusted_issuers.values() if not e.is_workload]
    return bool(family.issuer) and family.issuer not in enterprises


def revoke_families(families: QuerySet[TokenFamily], reason: str, detail: str = "") -> int:
    ids = list(families.filter(revoked_at=None).order_by("pk").values_list("pk", flat=True))
    return sum(revoke_family(pk, reason, detail) is not None for pk in ids)


def revoke_all(
    reason: str,
    detail: str = "",
    *,
    user: User | None = None,
    client: Client | None = None,
) -> int:
    """End all that a user or a client has."""
    client_id = client.client_id if client else ""
    return revoke_matching(Revocation(user=user, client_id=client_id, reason=reason), detail)


def revoke_matching(ending: Revocation, detail: str = "") -> int:
    """End all that it names, stored or under way, and return the number of families."""
    if not (ending.user_id is not None or ending.client_id or ending.resource or ending.context):
        raise ValueError(NO_FILTER)
    # Holding every slot until the host commits would stall all sign-ins, and could deadlock.
    would_stall = runtime.is_in_transaction() and not runtime.has_one_writer()
    is_provisional = ending.user_id is None and would_stall
    if is_provisional:
        transaction.on_commit(partial(_revoke_matching, ending, detail), using=database())
    return _revoke_matching(ending, detail, is_provisional)


def _revoke_matching(ending: Revocation, detail: str, is_provisional: bool = False) -> int:
    with atomic():
        if ending.user_id is not None:
            locks.hold_user(ending.user_id)
        elif not is_provisional:
            locks.hold_everyone()
        endings.record(ending)
        earlier_releases.tell_of(ending)
    # From here on nothing that is under way can begin, so each family to end is there to be found.
    _discard_codes(ending)
    families = TokenFamily.objects.unrevoked().select_related("client")
    families = families.filter(narrowing.families(ending))
    named = (each for each in in_batches(families) if endings.names(ending, each))
    return sum(_revoke_under(ending, each, detail) for each in named)


def _revoke_under(ending: Revocation, family: TokenFamily, detail: str) -> bool:
    with atomic():
        is_revoked = _revoke(family.pk, ending.reason, detail) is not None
        if is_revoked and ending.client_id and _may_change_client(family):
            _end_assertions(family, ending.reason, family.resource)
    return is_revoked


def _discard_codes(ending: Revocation) -> None:
    """They could begin nothing here, but a worker of an earlier release would redeem them."""
    unspent = AuthorizationCode.objects.filter(family=None)
    codes = unspent.filter(narrowing.owned(ending, client="application"))
    for code in in_batches(codes.select_related("application")):
        if endings.names(ending, code.family_to_be()):
            unspent.filter(pk=code.pk).delete()


def revoke_for_replay(
    family_id: UUID, reason: Reason, detail: str = "", *, was_forgivable: bool = False
) -> Refusal:
    """Returns the refusal rather than raising it, so that the revocation commits first."""
    with atomic():
        if family := revoke_family(family_id, reason.code):
            audit.record_for(family, audit.Kind.REPLAY, reason.code, detail)
            if was_forgivable:
                TokenFamily.objects.filter(pk=family_id).update(was_forgivable=True)
    return Refusal(reason, detail).about(family_id=family_id, user_id=family and family.user_id)


def revoke_token(token: Token, reason: str, detail: str = "") -> bool:
    """A refresh token or API key takes its family along; an access token, those slid with it."""
    if token.kind in (Token.Kind.REFRESH, Token.Kind.API_KEY):
        return revoke_family(token.family_id, reason, detail) is not None
    with atomic():
        if not TokenFamily.objects.filter(pk=token.family_id).lock():
            return False
        live = Token.objects.filter(pk__in=_slid_together(token), revoked_at=None)
        if not live.update(revoked_at=timezone.now()):
            return False
        detail = f"{token} only. {detail}"
        audit.record_for(token.family, audit.Kind.REVOCATION, str(reason), detail)
    return True


def _slid_together(token: Token) -> set[int]:
    slid = Token.objects.filter(family=token.family_id, generation=token.generation)
    neighbours: defaultdict[Any, list[Any]] = defaultdict(list)
    for earlier, later in slid.exclude(slid_from=None).values_list("slid_from", "pk"):
        neighbours[earlier].append(later)
        neighbours[later].append(earlier)
    chain, unvisited = set(), [token.pk]
    while unvisited:
        chain.add(pk := unvisited.pop())
        unvisited += neighbours.pop(pk, [])
    return chain


def revoke_presented(client: Client, presented: str) -> None:
    """RFC 7009. Another client's token is treated as unknown, so that nothing is learned of it."""
    found = Token.objects.filter(token_checksum=digest(presented))
    token = found.select_related("family__client").first()
    if token is None or (owner := token.family.client) is None:
        return
    is_own = owner == client or windows.is_registered_anew(client, owner)
    if is_own and get_config().is_issued_here(token.family.resource):
        revoke_token(token, Ending.CLIENT)
