"""Telling a lost answer from a theft.

A rotation marks its new generation as unused, and the first use of any of its tokens clears the
mark. While the mark stands, nobody has acted on the answer, so a client that repeats the old
refresh token takes nothing from anyone. The mark is on the family, since tokens are reaped.
"""

from datetime import timedelta
from uuid import UUID

from django import db
from django.db.models import BigIntegerField, F, QuerySet, UUIDField, Value
from django.db.models.functions import Least
from django.utils import timezone

from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.models import Token, TokenFamily
from mcp_oauth.models.orm import Param, PreparedUpdate

# Several processes of one client may come back together, and each needs its own access token.
MOST_UNUSED_ACCESS_TOKENS = 10

clear_mark = PreparedUpdate(
    lambda: TokenFamily.objects.filter(
        pk=Param("family", UUIDField), unused_generation=Param("generation", BigIntegerField)
    ),
    unused_generation=None,
)


def note_arrival(family_id: UUID, generation: int, is_forgiven: bool) -> None:
    """Clear the mark, if it is on this generation."""
    try:
        outside_transaction(lambda: clear_mark(family=family_id, generation=generation))
    except db.OperationalError:
        # Where the mark decides what is forgiven, a use that we cannot record must not happen.
        if is_forgiven:
            raise


def answer_was_lost(spent: Token) -> bool:
    """Whether no token that was issued since this refresh token's first use has been used."""
    following = spent.generation + 1
    marked = TokenFamily.objects.filter(
        pk=spent.family_id, rotations=following, unused_generation=following
    )
    # Workers of version 0.1 note a use on the token alone.
    return marked.exists() and not _answers(spent).exclude(last_used_at=None).exists()


def note_uses_before_reaping() -> None:
    """Clear the marks that workers of version 0.1 left standing, while their tokens are there."""
    used = Token.objects.filter(
        expires__lte=timezone.now(),
        last_used_at__isnull=False,
        generation=F("family__unused_generation"),
    )
    for family_id, generation in used.values_list("family", "generation").distinct():
        note_arrival(family_id, generation, is_forgiven=True)


def replace_answers(spent: Token, grace: timedelta) -> None:
    """End earlier answers' access tokens, which a patient thief could use beside the new one.

    The newest few live out `grace`. The rest are deleted, however often the client comes back.
    """
    newest_first = _answers(spent).filter(kind=Token.Kind.ACCESS).order_by("-pk")
    kept = list(newest_first.values_list("pk", flat=True)[: MOST_UNUSED_ACCESS_TOKENS - 1])
    newest_first.exclude(pk__in=kept).delete()
    now = timezone.now()
    Token.objects.filter(pk__in=kept).update(
        used_at=now, expires=Least("expires", Value(now + grace))
    )


def _answers(spent: Token) -> QuerySet[Token]:
    return Token.objects.filter(family=spent.family_id, generation=spent.generation + 1)
