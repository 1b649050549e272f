from django.conf import settings
from django.db import models
from django.utils import timezone
from django.utils.text import format_lazy
from django.utils.translation import gettext_lazy as _

from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.deletion import CascadeUnread
from mcp_oauth.models.family import Ending
from mcp_oauth.models.orm import PrimaryQuerySet
from mcp_oauth.refusals.reasons import Reason

_OTHER_CODES = {
    "consented": _("The user gave consent."),
    "code_redeemed": _("The client received its first tokens."),
    "rotated": _("The client refreshed its tokens."),
    "within_grace": _("A used refresh token was accepted within the grace window."),
    "answer_lost": _("A used refresh token was accepted, since its first answer was never used."),
    "reused": _("The client refreshed with its reusable token."),
    "api_key": _("An API key was created."),
    "client_credentials": _("The client received a token for itself."),
    "identity_assertion": _("A trusted issuer vouched for the user, and the client got a token."),
    "imported_from_dot": _("The client was imported from django-oauth-toolkit."),
    "rotated_in_dot": _("django-oauth-toolkit replaced the imported token."),
    "ended_in_dot": _("django-oauth-toolkit ended the imported token."),
    "document_seen": _("A client's metadata document was read for the first time."),
    "self_registered": _("A client registered itself."),
    "registration_restored": _("A client came back with a registration that had been reaped."),
    "same_address": _("A stale refresh token was accepted from the latest refresh's address."),
    "workload_seen": _("A client was made for a trusted issuer's workloads."),
    "made_by_operator": _("An operator created a client."),
}


def explain(code: str) -> tuple[str, str]:
    """A reason code in words, and what to do about it."""
    if reason := Reason.__members__.get(code.upper()):
        return reason.summary, reason.advice
    if code in Ending.values:
        return str(Ending(code).label), ""
    return str(_OTHER_CODES.get(code, code.replace("_", " ").capitalize() + ".")), ""


class AuditEvent(models.Model):
    """Names its family and client by value, because it outlives them."""

    class Kind(models.TextChoices):
        REGISTRATION = "registration", _("Registration")
        CLIENT = "client", _("Client change")
        CONSENT = "consent", _("Consent")
        ISSUE = "issue", _("Issue")
        REFRESH = "refresh", _("Refresh")
        REPLAY = "replay", _("Replay")
        REVOCATION = "revocation", _("Revocation")
        KEY = "key", _("Key change")
        REFUSAL = "refusal", _("Refusal")
        REAPING = "reaping", _("Reaping")

    created = models.DateTimeField(_("time"), default=timezone.now, db_index=True)
    kind = models.CharField(_("kind"), max_length=16, choices=Kind)
    reason = models.CharField(_("reason code"), max_length=40)
    detail = models.CharField(_("detail"), max_length=500, blank=True)
    client_id = ExactCharField(_("client ID"), max_length=255, blank=True)
    family_id = models.UUIDField(_("family"), null=True, db_index=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        CascadeUnread(),
        null=True,
        db_constraint=False,
        related_name="mcp_oauth_events",
    )
    address = models.CharField(_("address"), max_length=50, blank=True)
    # Like refusals in one hour share a row, which shows the latest of them.
    count = models.PositiveIntegerField(_("count"), default=1)
    bucket = models.CharField(max_length=64, null=True, unique=True, editable=False)  # noqa: DJ001

    objects = PrimaryQuerySet["AuditEvent"].as_manager()

    class Meta:
        verbose_name = _("event")
        verbose_name_plural = _("events")
        default_permissions = ["view"]
        indexes = [
            models.Index(fields=["kind", "created"], name="mcp_event_kind"),
            models.Index(fields=["client_id", "created"], name="mcp_event_client"),
        ]

    def __str__(self) -> str:
        return f"{self.kind}: {self.reason}"

    @property
    def summary(self) -> str:
        return explain(self.reason)[0]

    @property
    def advice(self) -> str:
        return explain(self.reason)[1]


class Overview(AuditEvent):
    """Gives the overview page its entry in admin."""

    class Meta:
        proxy = True
        default_permissions = ()
        verbose_name = _("overview")
        # Admin sorts its entries by name, so the blank puts this one first in any language.
        verbose_name_plural = format_lazy(" {}", _("Overview"))
