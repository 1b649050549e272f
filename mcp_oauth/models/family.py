import secrets
import uuid
from datetime import datetime, timedelta
from typing import Self

from django.conf import settings
from django.contrib.auth import get_user_model
from django.db import models
from django.db.models import F, Q, Value
from django.db.models.functions import Greatest
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.conf import get_config
from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.client import Client
from mcp_oauth.models.deletion import cascade_with_titles
from mcp_oauth.models.orm import PrimaryQuerySet
from mcp_oauth.models.permit import Permit
from mcp_oauth.strings import uris

IDLE_AFTER = timedelta(days=1)
API_KEY_PREFIX = "api-key:"  # With the family's id, it stands for a key's client id.
SITE_TOKEN_ID = "site-token"  # The client id of whatever SITE_TOKENS accepts.


class Ending(models.TextChoices):
    """Why something was revoked. The values are reason codes."""

    OPERATOR = "revoked_by_operator", _("Revoked by an operator.")
    CLIENT = "revoked_by_client", _("The client signed out.")
    USER = "revoked_by_user", _("The user disconnected the app.")
    SITE = "revoked_by_site", _("Revoked by the site's own code.")
    PASSWORD_CHANGED = "password_changed", _("The user's password changed.")


def new_salt() -> str:
    return secrets.token_hex(16)


class FamilyQuerySet(PrimaryQuerySet["TokenFamily"]):
    def unrevoked(self) -> Self:
        return self.filter(revoked_at=None)

    def live(self) -> Self:
        return self.unrevoked().filter(Q(expires_at=None) | Q(expires_at__gt=timezone.now()))

    def lock(self, until: datetime | None = None) -> bool:
        """Hold these rows, unless revoked, to the end of the transaction; keep them to `until`."""
        expires_at = Greatest("expires_at", Value(until)) if until else F("expires_at")
        return bool(self.unrevoked().update(expires_at=expires_at))

    def lost_to_strictness(self, period: timedelta) -> Self:
        return self.filter(was_forgivable=True, revoked_at__gte=timezone.now() - period)

    def with_status(self, status: str) -> Self:
        now = timezone.now()
        if status == TokenFamily.Status.REVOKED:
            return self.exclude(revoked_at=None)
        if status == TokenFamily.Status.EXPIRED:
            return self.unrevoked().filter(expires_at__lte=now)
        suspended = Q(client__disabled=True)
        if any(field.name == "is_active" for field in get_user_model()._meta.concrete_fields):
            suspended |= Q(user__is_active=False)
        if status == TokenFamily.Status.SUSPENDED:
            return self.live().filter(suspended)
        recent = Q(last_used_at__gt=now - IDLE_AFTER) | Q(created__gt=now - IDLE_AFTER)
        working = self.live().exclude(suspended)
        return working.filter(recent if status == TokenFamily.Status.ACTIVE else ~recent)


class TokenFamily(models.Model):
    """One consent and every token that follows from it. Its row is the lock for those tokens."""

    class Grant(models.TextChoices):
        AUTHORIZATION_CODE = "authorization_code", _("User's consent")
        CLIENT_CREDENTIALS = "client_credentials", _("Client credentials")
        API_KEY = "api_key", _("API key")
        DEVICE_CODE = "device_code", _("User's consent, for a device")
        IDENTITY_ASSERTION = "identity_assertion", _("Identity assertion")

    class Status(models.TextChoices):
        ACTIVE = "active", _("Active")
        IDLE = "idle", _("Idle")
        SUSPENDED = "suspended", _("Suspended")
        EXPIRED = "expired", _("Expired")
        REVOKED = "revoked", _("Revoked")

    id = models.UUIDField(primary_key=True, default=uuid.uuid4, editable=False)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, cascade_with_titles, null=True, related_name="mcp_oauth_families"
    )
    client = models.ForeignKey(Client, cascade_with_titles, null=True, related_name="families")
    grant = models.CharField(max_length=32, choices=Grant, default=Grant.AUTHORIZATION_CODE)
    # An API key's name, or that of the trusted issuer who vouched for the user.
    name = ExactCharField(_("name"), max_length=100, blank=True)
    resource = ExactCharField(_("resource"), max_length=255)
    scope = models.TextField(_("scopes"))
    rotations = models.PositiveIntegerField(_("rotations"), default=0)
    # The generation that the last rotation made, until one of its tokens is first used.
    unused_generation = models.PositiveIntegerField(null=True, editable=False)
    # Under "same-address", a keyed digest of where the last rotation came from.
    rotated_from = models.CharField(max_length=43, null=True, editable=False)  # noqa: DJ001
    # Whether it was ended by a reuse that the forgiving policy would have answered.
    was_forgivable = models.BooleanField(default=False, db_default=False, editable=False)
    # What of the Permit has no column of its own.
    first_request = models.JSONField(null=True, editable=False)
    # What the user chose in CONSENT_FORM.
    context = models.JSONField(_("context"), null=True, editable=False)
    salt = models.CharField(max_length=32, default=new_salt, editable=False)
    tsid = models.UUIDField(null=True, editable=False)
    created = models.DateTimeField(_("created"), default=timezone.now, db_index=True)
    last_used_at = models.DateTimeField(_("last used"), null=True)
    expires_at = models.DateTimeField(_("expires"), null=True, db_index=True)
    revoked_at = models.DateTimeField(_("revoked"), null=True, db_index=True)
    revoked_reason = models.CharField(max_length=40, blank=True)
    # False where a release without Revocation rows revoked it.
    is_ending_recorded = models.BooleanField(default=False, db_default=False, editable=False)

    objects = FamilyQuerySet.as_manager()

    class Meta:
        verbose_name = _("token family")
        verbose_name_plural = _("token families")
        default_permissions = ["view"]
        permissions = [
            ("revoke_tokenfamily", "Can revoke tokens and token families"),
            ("create_api_key", "Can create API keys"),
        ]

    def __str__(self) -> str:
        app = self.client or _("API key “%s”") % self.name
        return f"{self.user.get_username()} · {app}" if self.user else str(app)

    @property
    def scopes(self) -> list[str]:
        return self.scope.split()

    @property
    def issuer(self) -> str:
        """The name of the trusted issuer who vouched for the user, if one did."""
        return self.name if self.grant == self.Grant.IDENTITY_ASSERTION else ""

    @property
    def permit(self) -> Permit:
        return Permit.from_columns(self.resource, self.scope, self.context, self.first_request)

    def is_named_by(self, url: str) -> bool:
        """Whether a token request's `resource` fits this family."""
        config = get_config()
        own, named = config.resource(self.resource), config.resource_named(url)
        if own is None or own == named:  # That it is gone is the better reason to refuse.
            return True
        first_request = self.permit.first_request
        was_by_origin = first_request is not None and first_request.by_origin
        return uris.is_origin_of(url, self.resource) and (named is None or was_by_origin)

    @property
    def choices(self) -> list[list[str]]:
        """The context as pairs of a label and a value, in the words that the user saw."""
        in_words = self.permit.choices or (self.context or {}).items()
        return [[label, str(value)] for label, value in in_words]

    @property
    def verified_name(self) -> str:
        """Only where the sign-in showed who got the tokens."""
        redirect_uri = self._redirect_uri()
        is_proved = self.client and self.client.is_proved_by(redirect_uri)
        return self.client.vouched_name(redirect_uri) if self.client and is_proved else ""

    @property
    def shown_name(self) -> str:
        if self.client is None:
            return self.name
        redirect_uri = self._redirect_uri()
        vouched = self.client.vouched_name(redirect_uri) if redirect_uri else self.verified_name
        return vouched or self.client.name

    def _redirect_uri(self) -> str:
        """Stored format 2 kept none. A registration's cannot have changed, and a document's can."""
        if self.client is None or self.grant != self.Grant.AUTHORIZATION_CODE:
            return ""
        if used := self.permit.redirect_uri:
            return used
        is_settled = not self.client.is_document and self.client.verified_name
        return self.client.redirect_uris.split()[0] if is_settled else ""

    @property
    def client_for_hooks(self) -> Client:
        """Hooks expect a client, so an unsaved one stands for an API key."""
        return self.client or Client(
            client_id=self.public_client_id, name=self.name, grant_types=[], registration_source=""
        )

    @property
    def public_client_id(self) -> str:
        return self.client.client_id if self.client else f"{API_KEY_PREFIX}{self.pk}"

    @property
    def standing(self) -> Status:
        """Like `status`, but it reads the client and the user too, and so can be SUSPENDED."""
        is_held = (self.client and self.client.disabled) or (self.user and not self.user.is_active)
        is_live = self.status in (self.Status.ACTIVE, self.Status.IDLE)
        return self.Status.SUSPENDED if is_live and is_held else self.status

    @property
    def status(self) -> Status:
        now = timezone.now()
        if self.revoked_at:
            return self.Status.REVOKED
        if self.expires_at and self.expires_at <= now:
            return self.Status.EXPIRED
        recent = (self.last_used_at or self.created) > now - IDLE_AFTER
        return self.Status.ACTIVE if recent else self.Status.IDLE
