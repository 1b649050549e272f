from django.conf import settings
from django.db import models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.models.base import ExactCharField
from mcp_oauth.models.deletion import CascadeUnread
from mcp_oauth.models.family import TokenFamily
from mcp_oauth.models.orm import PrimaryQuerySet

LONGEST_TOOL_NAME = 128


class ToolCall(models.Model):
    """One call of a tool, without its arguments or its result. It outlives its family."""

    class Outcome(models.TextChoices):
        DONE = "done", _("Done")
        ERROR = "error", _("The tool's own error")
        FAILED = "failed", _("Failed")
        REFUSED = "refused", _("Refused")
        UNKNOWN = "unknown", _("Unknown")

    id = models.BigAutoField(primary_key=True)
    created = models.DateTimeField(_("time"), default=timezone.now, db_index=True)
    # A caller's text. Empty if the request could not be read.
    tool = ExactCharField(_("tool"), max_length=LONGEST_TOOL_NAME, blank=True)
    outcome = models.CharField(_("outcome"), max_length=10, choices=Outcome)
    reason = models.CharField(_("reason code"), max_length=40, blank=True)
    duration = models.DurationField(_("duration"))
    resource = ExactCharField(_("resource"), max_length=255)
    client_id = ExactCharField(_("client ID"), max_length=255, blank=True)
    family = models.ForeignKey(
        TokenFamily,
        models.DO_NOTHING,
        null=True,
        db_constraint=False,
        db_index=False,
        related_name="+",
        verbose_name=_("connection"),
    )
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        CascadeUnread(),
        null=True,
        db_constraint=False,
        db_index=False,
        related_name="+",
        verbose_name=_("user"),
    )

    objects = PrimaryQuerySet["ToolCall"].as_manager()

    class Meta:
        verbose_name = _("tool call")
        verbose_name_plural = _("tool calls")
        default_permissions = ["view"]
        indexes = [
            models.Index(fields=["family", "created"], name="mcp_call_family"),
            models.Index(fields=["user", "created"], name="mcp_call_user"),
            models.Index(fields=["outcome", "created"], name="mcp_call_outcome"),
            models.Index(fields=["tool", "created"], name="mcp_call_tool"),
        ]

    def __str__(self) -> str:
        return f"{self.tool}: {self.outcome}"
