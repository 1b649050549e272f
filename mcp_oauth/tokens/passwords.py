"""Ending a user's families when their password changes."""

from collections.abc import Collection
from typing import Any

from django.apps import apps
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import get_hasher, identify_hasher
from django.db.models.signals import post_save, pre_save
from django.views.decorators.debug import sensitive_variables

from mcp_oauth.conf import get_config
from mcp_oauth.models import Ending
from mcp_oauth.tokens.revocation import revoke_all

_CHANGED = "_mcp_oauth_password_changed"


def connect() -> None:
    if not any(field.name == "password" for field in get_user_model()._meta.fields):
        return
    for model in apps.get_models():
        if issubclass(model, get_user_model()):  # Proxies and children send signals of their own.
            pre_save.connect(_notice_change, sender=model)
            post_save.connect(_end_families, sender=model)


@sensitive_variables()
def _notice_change(
    sender: Any, instance: Any, using: str, update_fields: Collection[str] | None, **kwargs: object
) -> None:
    if instance._state.adding or (update_fields is not None and "password" not in update_fields):
        return
    if not get_config().revoke_on_password_change:
        return
    users = sender._base_manager.using(using).filter(pk=instance.pk)
    old = users.values_list("password", flat=True).first()
    # Logging in saves the same password under a stronger hash, in just this way.
    may_be_rehash = update_fields and instance._password is None and instance.has_usable_password()
    if old not in (None, instance.password) and not (may_be_rehash and _is_outdated(old)):
        vars(instance)[_CHANGED] = True


def _is_outdated(encoded: str) -> bool:
    try:
        hasher = identify_hasher(encoded)
    except ValueError:
        return False
    return hasher.algorithm != get_hasher().algorithm or hasher.must_update(encoded)


def _end_families(instance: Any, **kwargs: object) -> None:
    if vars(instance).pop(_CHANGED, False):
        revoke_all(Ending.PASSWORD_CHANGED, user=instance.pk)
