from django.conf import settings
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _
from oauth2_provider.models import AbstractAccessToken

from mcp_oauth.models.base import ExactCharField, OwnFieldsOnly
from mcp_oauth.models.client import Client
from mcp_oauth.models.deletion import CascadeUnread
from mcp_oauth.models.family import TokenFamily
from mcp_oauth.models.orm import PrimaryQuerySet


class Token(OwnFieldsOnly, AbstractAccessToken):
    """The digest of a token. Nothing may point here: a foreign key would slow reaping down."""

    class Kind(models.TextChoices):
        ACCESS = "access", _("Access token")
        REFRESH = "refresh", _("Refresh token")
        API_KEY = "api_key", _("API key")

    id = models.BigAutoField(primary_key=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        CascadeUnread(),
        null=True,
        blank=True,
        related_name="%(app_label)s_%(class)s",
        verbose_name=_("user"),
    )
    token = models.TextField(editable=False)  # Always empty.
    scope = models.TextField(_("scope"), blank=True)
    resource = models.JSONField(_("resource"), default=list)
    updated = models.DateTimeField(_("updated"), auto_now=True)
    # Unique by a constraint, since unique=True gives PostgreSQL a second index to keep.
    token_checksum = models.CharField(max_length=64)
    application = models.ForeignKey(Client, CascadeUnread(), null=True, related_name="tokens")  # type: ignore[assignment]
    created = models.DateTimeField(_("created"), default=timezone.now)
    expires = models.DateTimeField(_("expires"), null=True, db_index=True)  # type: ignore[assignment]

    kind = models.CharField(_("kind"), max_length=10, choices=Kind, blank=True, default=Kind.ACCESS)
    client_id = ExactCharField(_("client ID"), max_length=255, blank=True)
    family = models.ForeignKey(TokenFamily, CascadeUnread(), related_name="tokens", db_index=False)
    generation = models.PositiveIntegerField(_("generation"), default=0)
    signing_key_id = ExactCharField(_("signing key"), max_length=64, blank=True)
    slid_from = models.BigIntegerField(null=True, editable=False)
    last_used_at = models.DateTimeField(_("last used"), null=True)
    used_at = models.DateTimeField(_("replaced"), null=True)
    revoked_at = models.DateTimeField(_("revoked"), null=True)

    objects = PrimaryQuerySet["Token"].as_manager()

    class Meta:
        verbose_name = _("token")
        verbose_name_plural = _("tokens")
        default_permissions = ["view"]
        constraints = [
            models.UniqueConstraint(fields=["token_checksum"], name="mcp_token_checksum")
        ]
        indexes = [models.Index(fields=["family", "generation"], name="mcp_token_generation")]

    def __str__(self) -> str:
        return f"{self.Kind(self.kind or self.Kind.ACCESS).label} {self.pk}"

    @property
    def is_refresh(self) -> bool:
        return self.kind == self.Kind.REFRESH

    def is_expired(self) -> bool:
        return self.expires is not None and self.expires <= timezone.now()

    @property
    def state(self) -> str:
        if self.revoked_at or self.family.revoked_at:
            return "revoked"
        if self.used_at and (self.is_refresh or self.is_expired()):
            return "replaced"
        return "expired" if self.is_expired() else "active"
