from django.db import models
from django.utils import timezone

from mcp_oauth.models.client import Client
from mcp_oauth.models.orm import PrimaryQuerySet
from mcp_oauth.models.permit import Permit


class DeviceCode(models.Model):
    """A device that waits for its user. Approval makes an AuthorizationCode with its digest."""

    class Status(models.TextChoices):
        PENDING = "pending"
        APPROVED = "approved"
        DENIED = "denied"

    id = models.BigAutoField(primary_key=True)
    code_digest = models.CharField(max_length=64, unique=True)
    # Keyed, since a user code is short enough to be found from a plain digest.
    user_code_digest = models.CharField(max_length=64, unique=True)
    # No constraint, so that a worker that does not know this table can still delete a client.
    client = models.ForeignKey(
        Client, models.CASCADE, db_constraint=False, related_name="device_codes"
    )
    resource = models.CharField(max_length=255)
    scope = models.TextField()
    first_request = models.JSONField(null=True)
    status = models.CharField(max_length=10, choices=Status, default=Status.PENDING)
    interval_seconds = models.PositiveIntegerField()
    polled_at = models.DateTimeField(null=True)
    created = models.DateTimeField(default=timezone.now)
    expires = models.DateTimeField(db_index=True)

    objects = PrimaryQuerySet["DeviceCode"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.code_digest[:8]

    @property
    def permit(self) -> Permit:
        """What the device asks for."""
        return Permit.from_columns(self.resource, self.scope, None, self.first_request)
