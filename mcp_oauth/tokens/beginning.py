"""The one way in which a family comes to be stored, whatever its grant."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from django.db.models import Value
from django.db.models.functions import Greatest

from mcp_oauth.host import tenancy
from mcp_oauth.models import Token, TokenFamily, atomic
from mcp_oauth.models.family import FamilyQuerySet
from mcp_oauth.models.orm import insert
from mcp_oauth.storage import audit
from mcp_oauth.tokens import locks
from mcp_oauth.tokens.endings import Endings


@dataclass
class Start:
    """A family that is not stored yet, and its first tokens."""

    family: TokenFamily
    tokens: Sequence[Token]
    # When it got under way: the consent, the assertion, or the connection that is imported.
    # None where this very request is the grant.
    since: datetime | None = None
    # If one of these is unrevoked, it gets the tokens, and takes the place of `family`.
    joins: FamilyQuerySet | None = None


def begin_families(starts: Sequence[Start]) -> list[Start]:
    """Store and return those that no revocation has ended since they got under way.

    A caller with more to write wraps this in a transaction, and calls it before anything else.
    """
    if not starts:
        return []
    tenancy.require_own_users()
    families = [each.family for each in starts]
    with atomic(savepoint=False):
        users = {each.user_id for each in families} - {None}
        locks.hold_for_beginning(users, spread_by=families[0].pk)
        # Before the endings are read, since revoking one of these records an ending.
        joined = {start.family.pk: _lock_family_to_join(start) for start in starts}
        standing, new = not_ended(starts), []
        for start in standing:
            start.family.expires_at = _last_expiry(start)
            if family := joined[start.family.pk]:
                _join(start, family)
            else:
                new.append(start.family)
        if new:
            insert(*new)
        if tokens := [token for start in standing for token in start.tokens]:
            insert(*tokens)
    return standing


def begin_now(token: Token, remark: str = "") -> None:
    """For a family of one token, which nothing can have ended, since it is granted just now."""
    with atomic():
        begin_families([Start(token.family, [token])])
        audit.record_for(token.family, audit.Kind.ISSUE, str(token.family.grant), remark)


def not_ended(starts: Sequence[Start]) -> list[Start]:
    earliest = min((each.since for each in starts if each.since), default=None)
    if earliest is None:
        return list(starts)
    endings = Endings([each.family for each in starts], earliest)
    return [
        each for each in starts if not (each.since and endings.have_ended(each.family, each.since))
    ]


def _last_expiry(start: Start) -> datetime | None:
    expiries = [token.expires for token in start.tokens]
    if None in expiries:
        return None
    return max(filter(None, expiries), default=start.family.created)


def _lock_family_to_join(start: Start) -> TokenFamily | None:
    family = None if start.joins is None else start.joins.unrevoked().first()
    return family if family and TokenFamily.objects.filter(pk=family.pk).lock() else None


def _join(start: Start, family: TokenFamily) -> None:
    held = family.scopes if family.status != TokenFamily.Status.EXPIRED else []
    TokenFamily.objects.filter(pk=family.pk).update(
        scope=" ".join(dict.fromkeys([*held, *start.family.scopes])),
        expires_at=Greatest("expires_at", Value(start.family.expires_at)),
    )
    start.family = family
    for token in start.tokens:
        token.family = family
