from typing import Any

import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import mcp_oauth.models.base
import mcp_oauth.models.deletion
from mcp_oauth.storage.online_migration import OnlineMigration


class AlterCollation(migrations.AlterField):
    """The column changes on MariaDB alone, and SQLite would copy the table for nothing."""

    def database_forwards(self, app_label: str, schema_editor: Any, *states: Any) -> None:
        if schema_editor.connection.vendor == "mysql":
            super().database_forwards(app_label, schema_editor, *states)


def record_password_changes(apps: Any, schema_editor: Any) -> None:
    """So that no import undoes one. Earlier releases kept them only on the families they ended."""
    alias = schema_editor.connection.alias
    families = apps.get_model("mcp_oauth", "TokenFamily").objects.using(alias)
    model = apps.get_model("mcp_oauth", "Revocation")
    ended = families.filter(revoked_at__isnull=False, revoked_reason="password_changed")
    changes = ended.exclude(user=None).values_list("user").annotate(models.Max("revoked_at"))
    missing = set(changes) - set(model.objects.using(alias).values_list("user", "at"))
    rows = (model(user_id=user, at=at, reason="password_changed") for user, at in missing)
    model.objects.using(alias).bulk_create(rows, batch_size=1000)


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0007_quick_deletion"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.CreateModel(
            name="RevocationLock",
            fields=[
                ("slot", models.PositiveSmallIntegerField(primary_key=True, serialize=False)),
                ("taken_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.AddField(
            model_name="tokenfamily",
            name="is_ending_recorded",
            field=models.BooleanField(db_default=False, default=False, editable=False),
        ),
        AlterCollation(
            model_name="tokenfamily",
            name="name",
            field=mcp_oauth.models.base.ExactCharField(
                blank=True, max_length=100, verbose_name="name"
            ),
        ),
        AlterCollation(
            model_name="tokenfamily",
            name="resource",
            field=mcp_oauth.models.base.ExactCharField(max_length=255, verbose_name="resource"),
        ),
        migrations.CreateModel(
            name="Revocation",
            fields=[
                ("id", models.BigAutoField(primary_key=True, serialize=False)),
                ("client_id", mcp_oauth.models.base.ExactCharField(blank=True, max_length=255)),
                ("resource", mcp_oauth.models.base.ExactCharField(blank=True, max_length=255)),
                ("context", models.JSONField(null=True)),
                ("issuer", mcp_oauth.models.base.ExactCharField(blank=True, max_length=100)),
                ("reason", models.CharField(max_length=40)),
                ("at", models.DateTimeField(db_index=True)),
                (
                    "user",
                    models.ForeignKey(
                        db_constraint=False,
                        null=True,
                        on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="SeenAssertion",
            fields=[
                ("fingerprint", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("issuer", mcp_oauth.models.base.ExactCharField(max_length=100)),
                ("issued_at", models.BigIntegerField()),
                ("seen_at", models.DateTimeField(db_index=True)),
                (
                    "user",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.RunPython(
            record_password_changes, migrations.RunPython.noop, hints={"model_name": "revocation"}
        ),
    ]
