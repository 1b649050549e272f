"""What has been copied from django-oauth-toolkit or the site, so that nothing comes back.

These rows outlive what they name, and so no constraint ties them to it. They are never reaped.
"""

from typing import Any

from django.db import models
from django.db.models import Q
from django.utils import timezone

from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.deletion import LazyRule
from mcp_oauth.models.family import TokenFamily
from mcp_oauth.models.orm import PrimaryQuerySet

# Reason codes for a copy that an import has ended.
ROTATED_IN_DOT, ENDED_IN_DOT = "rotated_in_dot", "ended_in_dot"


def mere_copies() -> Q:
    """The families that still follow DOT. From its first refresh here, a family is ours alone."""
    return Q(revoked_at=None, rotations=0)


def has_lapsed() -> Q:
    """The copies that are over, though nobody here refreshed or ended them."""
    expired = mere_copies() & Q(expires_at__lte=timezone.now())
    return expired | Q(revoked_reason__in=[ROTATED_IN_DOT, ENDED_IN_DOT])


class NoteLapse(LazyRule):
    """Keeps the record of a deleted family, and notes on it whether the copy had only lapsed."""

    def __call__(self, collector: Any, field: Any, sub_objs: Any, using: str) -> None:
        lapsed = field.related_model._base_manager.filter(
            has_lapsed(), pk=models.OuterRef("family")
        )
        note = sub_objs.model._meta.get_field("lapsed")
        collector.add_field_update(note, True, sub_objs.filter(models.Exists(lapsed)))


class ImportedClient(models.Model):
    client_id = ExactCharField(max_length=255, primary_key=True)
    # Tells our copy from a later client that has the same id.
    client_pk = models.BigIntegerField()
    created = models.DateTimeField(default=timezone.now)

    objects = PrimaryQuerySet["ImportedClient"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.client_id


class ImportedConnection(models.Model):
    # The digest of the refresh token, or of the access token if it stood alone.
    checksum = models.CharField(max_length=64, primary_key=True)
    access_checksum = models.CharField(max_length=64)
    # DOT's token_family, which the token's successors there will have too.
    chain = models.UUIDField(null=True)
    client_pk = models.BigIntegerField()
    family = models.ForeignKey(
        TokenFamily, NoteLapse(), db_constraint=False, db_index=False, related_name="+"
    )
    # The earliest that the connection can have begun in DOT. Stored format 2 kept none.
    began = models.DateTimeField(null=True)
    # Its family is gone, and nobody here had refreshed or ended it. DOT may have gone on with it.
    lapsed = models.BooleanField(default=False, db_default=False)

    objects = PrimaryQuerySet["ImportedConnection"].as_manager()

    class Meta:
        default_permissions = ()
        indexes = [
            models.Index(fields=["access_checksum"], name="mcp_imported_access"),
            models.Index(fields=["chain"], name="mcp_imported_chain"),
            models.Index(fields=["client_pk", "checksum"], name="mcp_imported_client"),
            models.Index(fields=["family"], name="mcp_imported_family"),
        ]

    def __str__(self) -> str:
        return str(self.family_id)

    @property
    def checksums(self) -> tuple[str, str]:
        return self.checksum, self.access_checksum


class ImportedKey(models.Model):
    """The digest of an API key that the site had before, and SITE_TOKENS may still know."""

    checksum = models.CharField(max_length=64, primary_key=True)

    objects = PrimaryQuerySet["ImportedKey"].as_manager()

    class Meta:
        default_permissions = ()

    def __str__(self) -> str:
        return self.checksum[:8]
