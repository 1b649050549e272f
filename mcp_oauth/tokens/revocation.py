"""Ending tokens and families."""

from collections import defaultdict
from datetime import datetime
from typing import Any
from uuid import UUID

from django.db.models import QuerySet
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models import (
    AuthorizationCode,
    Client,
    Ending,
    Token,
    TokenFamily,
    UpstreamSession,
    atomic,
)
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.encryption import digest
from mcp_oauth.storage.throttle import Memo

_ALL_ENDED = Memo("all connections revoked", seconds=2 * 86400)  # Longer than any assertion lasts.


def revoke_family(family_id: UUID, reason: str, detail: str = "") -> TokenFamily | None:
    """The guard reads the family's row with the token's, so this one write ends them all."""
    with atomic():
        families = TokenFamily.objects.filter(pk=family_id)
        if not families.unrevoked().update(revoked_at=timezone.now(), revoked_reason=reason):
            return None
        family = families.select_related("client").get()
        if family.tsid:
            UpstreamSession.objects.filter(pk=family.tsid).delete()
        audit.record_for(family, audit.Kind.REVOCATION, str(reason), detail)
    return family


def revoke_families(families: QuerySet[TokenFamily], reason: str, detail: str = "") -> int:
    ids = list(families.filter(revoked_at=None).order_by("pk").values_list("pk", flat=True))
    return sum(revoke_family(pk, reason, detail) is not None for pk in ids)


def revoke_all(reason: str, detail: str = "", *, user: Any = None, client: Any = None) -> int:
    """End all that a user or a client has, including codes that would begin a family."""
    unspent = AuthorizationCode.objects.filter(family=None)
    if user is not None:
        codes, families = unspent.filter(user=user), TokenFamily.objects.filter(user=user)
    else:
        codes, families = unspent.filter(application=client), client.families.all()
    codes.delete()
    outdate_assertions(user=user, client=client)
    return revoke_families(families, reason, detail)


def outdate_assertions(*, user: Any = None, client: Any = None) -> None:
    """Like a code, an identity assertion that is already out there would begin a family."""
    if get_config().trusted_issuers:
        _ALL_ENDED.note(*_whose(user, client))


def when_all_ended(user: Any, client: Client) -> list[datetime | None]:
    return [
        _ALL_ENDED.when(*_whose(*pair)) for pair in ((user, None), (None, client), (user, client))
    ]


def _whose(user: Any, client: Any) -> list[str]:
    return ["" if each is None else str(getattr(each, "pk", each)) for each in (user, client)]


def discard_codes(ids: list[int]) -> None:
    AuthorizationCode.objects.filter(pk__in=ids, family=None).delete()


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
    own = Token.objects.filter(token_checksum=digest(presented), application=client)
    if token := own.select_related("family__client").first():
        revoke_token(token, Ending.CLIENT)
