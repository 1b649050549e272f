"""With SIGN_IN, which Django user an account at the provider is."""

import secrets
from typing import Any

from django.contrib.auth import get_user_model
from django.db import IntegrityError

from mcp_oauth.conf import Provider
from mcp_oauth.host import hooks
from mcp_oauth.models import UpstreamIdentity, atomic
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


def admitted_user(provider: Provider, subject: str, claims: dict[str, Any]) -> User:
    """Keyed by provider and subject. An email address can be had by someone else."""
    if not (
        provider.admit and hooks.says_yes(provider.admit, provider=provider.name, claims=claims)
    ):
        raise Refusal(Reason.UPSTREAM_NOT_ADMITTED, f"{provider.name}: {subject}")
    known = UpstreamIdentity.objects.select_related("user").filter(
        provider=provider.name, subject=subject
    )
    identity = known.first() or _create(provider, subject) or known.first()
    if identity is None:
        detail = "No user could be created. Link one with an UpstreamIdentity row."
        raise Refusal(Reason.UPSTREAM_SIGN_IN_FAILED, detail)
    if not identity.user.is_active:
        raise Refusal(Reason.UPSTREAM_NOT_ADMITTED, "The user is not active.")
    return identity.user


def _create(provider: Provider, subject: str) -> UpstreamIdentity | None:
    model: Any = get_user_model()
    # Random, so that nobody can take the name ahead of time.
    name = f"{provider.name[:12]}-{secrets.token_hex(8)}"
    if model.get_email_field_name() == model.USERNAME_FIELD:
        name += "@upstream.invalid"
    user = model(**{model.USERNAME_FIELD: name})
    user.set_unusable_password()
    try:
        with atomic():
            user.save()
            return UpstreamIdentity.objects.create(
                provider=provider.name, subject=subject, user=user
            )
    except IntegrityError:  # Another tab was quicker, or the model needs more fields.
        return None
