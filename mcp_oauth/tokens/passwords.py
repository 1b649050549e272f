"""Ending a user's connections when their password changes.

A login may store the same password under a stronger hash, and Django sends no signal that tells
this from a change. So the user model's `check_password` is wrapped, to note that it is running.
"""

from collections.abc import Awaitable, Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import is_password_usable
from django.db.models.signals import post_save, pre_save
from django.views.decorators.debug import sensitive_variables

from mcp_oauth.conf import get_config
from mcp_oauth.host import tenancy
from mcp_oauth.models import Ending, database
from mcp_oauth.models.users import User, key_of
from mcp_oauth.storage.throttle import Memo
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.revocation import revoke_all

# Requests that read the user before a rehash may still save either hash, or one of their own.
_REHASHED = Memo("hashes of one password", seconds=86400)


@dataclass(frozen=True, repr=False)
class _Check:
    user: User
    encoded: str


_check: ContextVar[_Check | None] = ContextVar("mcp_oauth_password_check", default=None)


def connect() -> None:
    if not _has_passwords():
        return
    base = get_user_model()
    for model in apps.get_models():
        if issubclass(model, base):  # Proxies and children send signals of their own.
            pre_save.connect(_notice_change, sender=model)
            post_save.connect(_end_connections, sender=model)
            for name, wrap in (("check_password", _noting), ("acheck_password", _noting_async)):
                if name in vars(model) or (model is base and hasattr(model, name)):
                    setattr(model, name, wrap(getattr(model, name)))


def has_changed_since_read(user: User) -> bool:
    return _has_passwords() and _differs_from_stored(user, database())


def _has_passwords() -> bool:
    return any(field.name == "password" for field in get_user_model()._meta.fields)


@contextmanager
def _checking(user: User) -> Iterator[None]:
    token = _check.set(_Check(user, user.password))
    try:
        yield
    finally:
        _check.reset(token)


def _noting(check_password: Callable[..., bool]) -> Callable[..., bool]:
    @wraps(check_password)
    @sensitive_variables()
    def wrapper(user: User, *args: Any, **kwargs: Any) -> bool:
        with _checking(user):
            return check_password(user, *args, **kwargs)

    return wrapper


def _noting_async(check_password: Callable[..., Awaitable[bool]]) -> Callable[..., Awaitable[bool]]:
    @wraps(check_password)
    @sensitive_variables()
    async def wrapper(user: User, *args: Any, **kwargs: Any) -> bool:
        with _checking(user):
            return await check_password(user, *args, **kwargs)

    return wrapper


@conceals
def _notice_change(
    instance: Any, using: str, update_fields: Collection[str] | None, **kwargs: object
) -> None:
    if instance._state.adding or (update_fields is not None and "password" not in update_fields):
        return
    if tenancy.lacks_our_tables():
        return
    if (check := _check.get()) and check.user is instance and _is_usable(instance.password):
        for encoded in (check.encoded, instance.password):
            _REHASHED.note(str(key_of(instance)), encoded)
    if _differs_from_stored(instance, using):
        instance._mcp_oauth_password_changed = True


def _differs_from_stored(user: User, using: str) -> bool:
    if not get_config().revoke_on_password_change:
        return False
    row = get_user_model()._base_manager.using(using).filter(pk=key_of(user))
    hashes = {user.password, *row.values_list("password", flat=True)}
    if len(hashes) == 1 or not any(map(_is_usable, hashes)):
        return False
    return _REHASHED.noted(str(key_of(user)), among=hashes) != hashes


def _is_usable(encoded: str) -> bool:
    return bool(encoded) and is_password_usable(encoded)


def _end_connections(instance: Any, **kwargs: object) -> None:
    if getattr(instance, "_mcp_oauth_password_changed", False):
        del instance._mcp_oauth_password_changed
        revoke_all(Ending.PASSWORD_CHANGED, user=instance)
