"""Ending a user's families when their password changes."""

from collections.abc import Collection
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import get_hasher, identify_hasher, is_password_usable
from django.db.models.signals import post_save, pre_save

from mcp_oauth.conf import get_config
from mcp_oauth.models import Ending
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.revocation import revoke_all


def connect() -> None:
    if not any(field.name == "password" for field in get_user_model()._meta.fields):
        return
    for model in apps.get_models():
        if issubclass(model, get_user_model()):  # Proxies and children send signals of their own.
            pre_save.connect(_notice_change, sender=model)
            post_save.connect(_end_families, sender=model)


@conceals
def _notice_change(
    sender: Any, instance: Any, using: str, update_fields: Collection[str] | None, **kwargs: object
) -> None:
    if instance._state.adding or (update_fields is not None and "password" not in update_fields):
        return
    if not get_config().revoke_on_password_change:
        return
    users = sender._base_manager.using(using).filter(pk=instance.pk)
    old = users.values_list("password", flat=True).first()
    if old is None or old == instance.password:
        return
    has_none_still = not any(each and is_password_usable(each) for each in (old, instance.password))
    if not (has_none_still or _is_rehash(instance, old, update_fields)):
        instance._mcp_oauth_password_changed = True


def _is_rehash(user: Any, old: str, update_fields: Collection[str] | None) -> bool:
    """Logging in saves the same password under a stronger hash.

    Django then calls `set_password` and blanks `_password` on the instance. A new password leaves
    that attribute filled or unset, unless this very instance saved the outdated one.
    """
    was_blanked = vars(user).get("_password", "") is None
    is_alone = set(update_fields or ()) == {"password"}
    return was_blanked and is_alone and is_password_usable(user.password) and _is_outdated(old)


def _is_outdated(encoded: str) -> bool:
    try:
        hasher = identify_hasher(encoded)
    except ValueError:
        return False
    return hasher.algorithm != get_hasher().algorithm or hasher.must_update(encoded)


def _end_families(instance: Any, **kwargs: object) -> None:
    if getattr(instance, "_mcp_oauth_password_changed", False):
        del instance._mcp_oauth_password_changed
        revoke_all(Ending.PASSWORD_CHANGED, user=instance.pk)
