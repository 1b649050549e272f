import django.utils.timezone
from django.db import migrations, models

import mcp_oauth.models.base
from mcp_oauth.storage.online_migration import OnlineMigration


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0003_own_fields"),
    ]

    operations = [
        migrations.CreateModel(
            name="ImportedClient",
            fields=[
                (
                    "client_id",
                    mcp_oauth.models.base.ExactCharField(
                        max_length=255, primary_key=True, serialize=False
                    ),
                ),
                ("client_pk", models.BigIntegerField()),
                ("created", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "default_permissions": (),
            },
        ),
        migrations.CreateModel(
            name="ImportedConnection",
            fields=[
                ("checksum", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("access_checksum", models.CharField(max_length=64)),
                ("chain", models.UUIDField(null=True)),
                ("client_pk", models.BigIntegerField()),
                ("family_id", models.UUIDField()),
            ],
            options={
                "default_permissions": (),
                "indexes": [
                    models.Index(fields=["access_checksum"], name="mcp_imported_access"),
                    models.Index(fields=["chain"], name="mcp_imported_chain"),
                    models.Index(fields=["client_pk", "checksum"], name="mcp_imported_client"),
                ],
            },
        ),
    ]
