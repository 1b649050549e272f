"""Rows for upstream providers. They stand here so that the core can end a session unaided."""

import uuid
from datetime import datetime, timedelta
from typing import Self

from django.conf import settings
from django.db import models
from django.db.models import Q
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.client import Client
from mcp_oauth.models.family import TokenFamily
from mcp_oauth.models.orm import PrimaryQuerySet


def _idle_cutoff() -> datetime | None:
    seconds = get_config().upstream_idle_seconds
    return timezone.now() - timedelta(seconds=seconds) if seconds else None


class SessionQuerySet(PrimaryQuerySet["UpstreamSession"]):
    def idle(self) -> Self:
        cutoff = _idle_cutoff()
        return self.filter(last_used_at__lte=cutoff) if cutoff else self.none()

    def in_use(self) -> Self:
        cutoff = _idle_cutoff()
        return self.filter(last_used_at__gt=cutoff) if cutoff else self.all()

    def usable(self) -> Self:
        unexpired = Q(expires_at=None) | Q(expires_at__gt=timezone.now())
        return self.in_use().filter(Q(has_refresh_token=True) | unexpired)


class UpstreamSession(models.Model):
    """A user's tokens at a provider. It has no family until the client redeems its code."""

    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    family = models.OneToOneField(
        TokenFamily, models.CASCADE, null=True, related_name="upstream_session"
    )
    user = models.ForeignKey(settings.AUTH_USER_MODEL, models.CASCADE, related_name="+")
    client = models.ForeignKey(Client, models.CASCADE, related_name="+")
    provider = models.CharField(max_length=50)
    subject = ExactCharField(max_length=255)
    encrypted_tokens = models.TextField(editable=False)
    has_refresh_token = models.BooleanField(default=False)
    expires_at = models.DateTimeField(null=True)
    created = models.DateTimeField(default=timezone.now)
    last_used_at = models.DateTimeField(default=timezone.now, db_index=True)
    refreshed_at = models.DateTimeField(null=True)
    # Counts finished attempts to refresh, so that waiters can tell when theirs is over.
    version = models.PositiveIntegerField(default=0)
    leased_until = models.DateTimeField(null=True)
    retry_at = models.DateTimeField(null=True)
    last_error = models.CharField(max_length=500, blank=True)

    objects = SessionQuerySet.as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.provider} ({str(self.pk)[:8]})"

    def expires_within(self, margin: timedelta) -> bool:
        return self.expires_at is not None and self.expires_at <= timezone.now() + margin


class UpstreamLogin(models.Model):
    """A visit to the provider, and for a while after it has come back, its outcome."""

    state_digest = models.CharField(max_length=64, primary_key=True)
    browser_digest = models.CharField(max_length=64)
    encrypted_request = models.TextField()
    expires = models.DateTimeField(db_index=True)

    objects = PrimaryQuerySet["UpstreamLogin"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.state_digest[:8]


class UpstreamIdentity(models.Model):
    """Which user an account at a SIGN_IN provider is."""

    provider = ExactCharField(max_length=50)
    subject = ExactCharField(max_length=255)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="mcp_oauth_identities"
    )

    objects = PrimaryQuerySet["UpstreamIdentity"].as_manager()

    class Meta:
        default_permissions = ()
        constraints = [
            models.UniqueConstraint(fields=["provider", "subject"], name="mcp_identity_unique")
        ]

    def __str__(self) -> str:
        return f"{self.provider}: {self.subject}"
