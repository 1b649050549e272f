"""What has been ended, kept apart from the rows that it ended, which come and go."""

from datetime import timedelta
from typing import Self

from django.conf import settings
from django.db import models
from django.db.models import Q
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.deletion import CascadeUnread
from mcp_oauth.models.orm import PrimaryQuerySet

ANY_ISSUER = "*"
CLIENT_DELETED = "client_deleted"  # Such a row also keeps the registration from coming back.
LONGEST_UNDER_WAY = timedelta(days=2)  # More than an assertion or a visit to a provider lasts.


class RevocationQuerySet(PrimaryQuerySet["Revocation"]):
    def spent(self) -> Self:
        """Those that nothing can match any more. The rest stay, since an import may come late."""
        wait = LONGEST_UNDER_WAY + timedelta(seconds=get_config().code_seconds)
        spares_imports = Q(context__isnull=False) | ~Q(issuer="")
        old = self.filter(spares_imports, at__lte=timezone.now() - wait)
        return old.exclude(reason=CLIENT_DELETED)


class Revocation(models.Model):
    """Whatever matches all that this names, and began before `at`, is over.

    A column that is empty names nothing, and so matches everything.
    """

    id = models.BigAutoField(primary_key=True)
    # No constraint, so that a worker that does not know this table can still delete a user.
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, CascadeUnread(), null=True, db_constraint=False, related_name="+"
    )
    client_id = ExactCharField(max_length=255, blank=True)  # By value: it outlives the client.
    resource = ExactCharField(max_length=255, blank=True)  # A URL or a pattern.
    context = models.JSONField(null=True)
    # A trusted issuer's name, or ANY_ISSUER. Then it names assertions alone.
    issuer = ExactCharField(max_length=100, blank=True)
    reason = models.CharField(max_length=40)
    at = models.DateTimeField(db_index=True)

    objects = RevocationQuerySet.as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.reason} at {self.at}"


class RevocationLock(models.Model):
    """One of a few rows that exist only to be locked. See tokens/locks.py."""

    slot = models.PositiveSmallIntegerField(primary_key=True)
    taken_at = models.DateTimeField(default=timezone.now)

    objects = PrimaryQuerySet["RevocationLock"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.slot)


class SeenAssertion(models.Model):
    """An assertion that arrived before the second of its `iat` was over, by our clock."""

    fingerprint = models.CharField(max_length=64, primary_key=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, CascadeUnread(), db_constraint=False, related_name="+"
    )
    issuer = ExactCharField(max_length=100)
    issued_at = models.BigIntegerField()
    seen_at = models.DateTimeField(db_index=True)

    objects = PrimaryQuerySet["SeenAssertion"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.fingerprint[:8]
