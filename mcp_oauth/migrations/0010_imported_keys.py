from typing import Any

from django.db import migrations, models

from mcp_oauth.storage.online_migration import OnlineMigration


def note_stored_keys(apps: Any, schema_editor: Any) -> None:
    """All of them, since a digest does not show whether its key was imported."""
    alias, key = schema_editor.connection.alias, apps.get_model("mcp_oauth", "ImportedKey")
    stored = apps.get_model("mcp_oauth", "Token").objects.using(alias).filter(kind="api_key")
    rows = [key(checksum=each) for each in stored.values_list("token_checksum", flat=True)]
    key.objects.using(alias).bulk_create(rows, batch_size=500, ignore_conflicts=True)


class Migration(OnlineMigration):
    dependencies = [("mcp_oauth", "0009_what_deletions_leave")]

    operations = [
        migrations.CreateModel(
            name="ImportedKey",
            fields=[
                ("checksum", models.CharField(max_length=64, primary_key=True, serialize=False)),
            ],
            options={"default_permissions": ()},
        ),
        migrations.RunPython(
            note_stored_keys, migrations.RunPython.noop, hints={"model_name": "importedkey"}
        ),
    ]
