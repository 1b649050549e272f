"""Noting that a token was used. Only what decides forgiveness is written before the answer."""

from datetime import datetime, timedelta
from typing import Any

from django.db.models import BigIntegerField, DateTimeField, Field, Q, UUIDField
from django.utils import timezone

from mcp_oauth.host import afterwards
from mcp_oauth.host.runtime import outside_transaction
from mcp_oauth.models import Client, Token, TokenFamily, atomic
from mcp_oauth.models.orm import Param, PreparedUpdate, Update, update_together
from mcp_oauth.tokens.lost_answers import clear_mark
from mcp_oauth.tokens.verification import TokenRecord

RESOLUTION = timedelta(minutes=1)
CLIENTS_RESOLUTION = timedelta(hours=1)  # All of a hosted client's users share its row.


def _use_of(rows: Any, key: "type[Field[Any, Any]]") -> PreparedUpdate:
    now = Param("now", DateTimeField)
    earlier = Q(last_used_at=None) | Q(last_used_at__lt=now)
    return PreparedUpdate(lambda: rows.filter(earlier, pk=Param("pk", key)), last_used_at=now)


_use_token = _use_of(Token.objects, BigIntegerField)
_use_family = _use_of(TokenFamily.objects, UUIDField)
_use_client = _use_of(Client.objects, BigIntegerField)


def note(token: TokenRecord) -> None:
    now = timezone.now()
    is_first = token.unused_generation == token.generation
    if is_first and token.is_forgiven:  # A use that we cannot record must not happen.
        outside_transaction(atomic()(update_together), _updates(token, now, is_first))
    elif is_first or _is_older(token.last_used_at, now - RESOLUTION):
        afterwards.update(_updates(token, now, is_first))
    else:
        return
    if token.application_id and _is_older(token.client_last_used_at, now - CLIENTS_RESOLUTION):
        afterwards.update([(_use_client, {"pk": token.application_id, "now": now})])


def _updates(token: TokenRecord, now: datetime, is_first: bool) -> list[Update]:
    """The family's row first, as in a refresh."""
    updates: list[Update] = []
    if is_first:
        updates.append((clear_mark, {"family": token.family_id, "generation": token.generation}))
    updates.append((_use_family, {"pk": token.family_id, "now": now}))
    updates.append((_use_token, {"pk": token.id, "now": now}))
    return updates


def _is_older(moment: datetime | None, cutoff: datetime) -> bool:
    return moment is None or moment <= cutoff
