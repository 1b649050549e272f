from typing import Any

from django.conf import settings
from django.db import migrations, models

import mcp_oauth.models.deletion
import mcp_oauth.models.imported
from mcp_oauth.storage.online_migration import OnlineMigration


def release_shared_clients(apps: Any, schema_editor: Any) -> None:
    """A worker of an earlier release deletes a client along with its user.

    Without client credentials that user means nothing, so a client that others use lets go of them.
    """
    alias = schema_editor.connection.alias
    clients = apps.get_model("mcp_oauth", "Client").objects.using(alias)
    families = apps.get_model("mcp_oauth", "TokenFamily").objects.using(alias)
    for client in clients.exclude(user=None):
        others = families.filter(client=client).exclude(user=client.user_id)
        if "client_credentials" not in client.grant_types and others.exists():
            clients.filter(pk=client.pk, updated=client.updated).update(user=None)


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0008_revocations"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        # The columns stay as they are.
        migrations.SeparateDatabaseAndState(
            state_operations=[
                migrations.AlterField(
                    model_name="client",
                    name="user",
                    field=models.ForeignKey(
                        blank=True,
                        null=True,
                        on_delete=mcp_oauth.models.deletion.withdraw_client_credentials,
                        related_name="%(app_label)s_%(class)s",
                        to=settings.AUTH_USER_MODEL,
                        verbose_name="user",
                    ),
                ),
                migrations.RemoveField(model_name="importedconnection", name="family_id"),
                migrations.AddField(
                    model_name="importedconnection",
                    name="family",
                    field=models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=mcp_oauth.models.imported.NoteLapse(),
                        related_name="+",
                        to="mcp_oauth.tokenfamily",
                    ),
                ),
            ]
        ),
        migrations.AddField(
            model_name="importedconnection",
            name="began",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="importedconnection",
            name="lapsed",
            field=models.BooleanField(db_default=False, default=False),
        ),
        migrations.AddIndex(
            model_name="importedconnection",
            index=models.Index(fields=["family"], name="mcp_imported_family"),
        ),
        migrations.RunPython(
            release_shared_clients, migrations.RunPython.noop, hints={"model_name": "client"}
        ),
    ]
