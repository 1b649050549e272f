"""The locks that order beginnings, refreshes and revocations. Each lasts to the transaction's end.

Always in this order: users, slots, families.

- A beginning holds its user's row and one slot.
- A revocation that names a user holds that row, and any other holds every slot. So it either
  sees a family that began beside it, or that beginning sees it. Slots are never held for the
  length of a host's transaction: the revocation is done again once that has committed.
- Whatever adds a token to a family, or ends one, first writes to the family's row.
"""

from collections.abc import Collection, Iterable
from typing import Any
from zlib import crc32

from django.contrib.auth import get_user_model
from django.db import connections
from django.db.models import QuerySet

from mcp_oauth.models import RevocationLock, database
from mcp_oauth.models.orm import lock_for_sharing

SLOTS = 16


def hold_for_beginning(user_ids: Collection[Any], spread_by: object) -> None:
    _hold_users(user_ids)
    _hold_slots([crc32(str(spread_by).encode()) % SLOTS])


def hold_user(user_id: Any) -> None:
    if connections[database()].features.has_select_for_update:
        _hold_users([user_id])
    else:  # On SQLite, any write holds everything.
        _hold_slots([0])


def hold_everyone() -> None:
    _hold_slots(range(SLOTS))


def before_adding_tokens(user_id: Any) -> None:
    """MariaDB locks the user's row when a token is inserted, which would be after the family's."""
    if user_id is not None and connections[database()].vendor == "mysql":
        lock_for_sharing(_users([user_id]))


def _hold_users(ids: Collection[Any]) -> None:
    features = connections[database()].features
    if ids and features.has_select_for_update:
        # Without the key, others can still insert rows that point at these users.
        held = _users(ids).select_for_update(no_key=features.has_select_for_no_key_update)
        list(held.values_list("pk"))


def _users(ids: Collection[Any]) -> QuerySet[Any]:
    return get_user_model()._base_manager.using(database()).filter(pk__in=ids).order_by("pk")


def _hold_slots(slots: Iterable[int]) -> None:
    """One statement makes the rows or writes to them, so that they need no setting up."""
    names_conflict = connections[database()].features.supports_update_conflicts_with_target
    RevocationLock.objects.bulk_create(
        [RevocationLock(slot=slot) for slot in slots],
        update_conflicts=True,
        update_fields=["taken_at"],
        unique_fields=["slot"] if names_conflict else None,
    )
