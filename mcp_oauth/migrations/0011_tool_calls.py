import django.db.models.deletion
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import mcp_oauth.models.base
import mcp_oauth.models.deletion
from mcp_oauth.storage.online_migration import OnlineMigration


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0010_imported_keys"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="ToolCall",
            fields=[
                ("id", models.BigAutoField(primary_key=True, serialize=False)),
                (
                    "created",
                    models.DateTimeField(
                        db_index=True, default=django.utils.timezone.now, verbose_name="time"
                    ),
                ),
                (
                    "tool",
                    mcp_oauth.models.base.ExactCharField(
                        blank=True, max_length=128, verbose_name="tool"
                    ),
                ),
                (
                    "outcome",
                    models.CharField(
                        choices=[
                            ("done", "Done"),
                            ("error", "The tool's own error"),
                            ("failed", "Failed"),
                            ("refused", "Refused"),
                            ("unknown", "Unknown"),
                        ],
                        max_length=10,
                        verbose_name="outcome",
                    ),
                ),
                ("reason", models.CharField(blank=True, max_length=40, verbose_name="reason code")),
                ("duration", models.DurationField(verbose_name="duration")),
                (
                    "resource",
                    mcp_oauth.models.base.ExactCharField(max_length=255, verbose_name="resource"),
                ),
                (
                    "client_id",
                    mcp_oauth.models.base.ExactCharField(
                        blank=True, max_length=255, verbose_name="client ID"
                    ),
                ),
                (
                    "family",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="mcp_oauth.tokenfamily",
                        verbose_name="connection",
                    ),
                ),
                (
                    "user",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        null=True,
                        on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                        verbose_name="user",
                    ),
                ),
            ],
            options={
                "verbose_name": "tool call",
                "verbose_name_plural": "tool calls",
                "default_permissions": ["view"],
                "indexes": [
                    models.Index(fields=["family", "created"], name="mcp_call_family"),
                    models.Index(fields=["user", "created"], name="mcp_call_user"),
                    models.Index(fields=["client_id", "created"], name="mcp_call_client"),
                    models.Index(fields=["outcome", "created"], name="mcp_call_outcome"),
                    models.Index(fields=["tool", "created"], name="mcp_call_tool"),
                ],
            },
        ),
    ]
