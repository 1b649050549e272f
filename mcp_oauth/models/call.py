from collections.abc import Iterable
from uuid import UUID

from django.conf import settings
from django.db import connections, models
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.conf import get_config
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
            models.Index(fields=["client_id", "created"], name="mcp_call_client"),
            models.Index(fields=["outcome", "created"], name="mcp_call_outcome"),
            models.Index(fields=["tool", "created"], name="mcp_call_tool"),
        ]

    def __str__(self) -> str:
        return f"{self.tool}: {self.outcome}"

    @property
    def milliseconds(self) -> float:
        return 1000 * self.duration.total_seconds()


def calls_of(family_id: UUID | models.OuterRef) -> models.QuerySet[ToolCall]:
    """Newest first."""
    calls = ToolCall.objects.order_by("-family_id", "-created", "-pk")
    if connections[calls.db].vendor != "postgresql":
        return calls.filter(family=family_id)
    # Given "=" and few families, it walks the index of times: all of it, for an idle family.
    return calls.filter(family__gte=family_id, family__lte=family_id)


def last_calls(family_ids: Iterable[UUID]) -> dict[UUID, ToolCall]:
    """The `tool`, `created` and `outcome` of each family's last call. One query, if any."""
    if not get_config().call_log:
        return {}
    own = calls_of(models.OuterRef("pk"))
    columns = (models.Subquery(own.values(name)[:1]) for name in ("tool", "created", "outcome"))
    rows = TokenFamily.objects.filter(pk__in=list(family_ids)).values_list("pk", *columns)
    return {
        pk: ToolCall(tool=tool, created=created, outcome=outcome)
        for pk, tool, created, outcome in rows
        if created
    }
