"""The host's user model, whose keys may be of any kind."""

from typing import TYPE_CHECKING, Any

from django.contrib.auth import get_user_model
from django.db import connections

from mcp_oauth.models.transactions import database

if TYPE_CHECKING:  # The checker's Django plugin puts the real model in its place.
    from django.contrib.auth.models import _User as User
else:
    from django.contrib.auth.base_user import AbstractBaseUser as User

__all__ = ["User", "as_stored", "key_of"]


def key_of(user: User) -> Any:
    """What our rows point at. A child model may have a `pk` of its own."""
    return getattr(user, get_user_model()._meta.pk.attname)


def as_stored(key: Any) -> Any:
    """One form for the ways to write a key, to compare them by."""
    return get_user_model()._meta.pk.get_db_prep_value(key, connections[database()])


def active_user(key: Any) -> User | None:
    user = get_user_model()._base_manager.using(database()).filter(pk=key).first()
    return user if user and user.is_active else None
