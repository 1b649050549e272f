from django.conf import settings
from django.db import migrations, models

import mcp_oauth.models.deletion
from mcp_oauth.storage.online_migration import OnlineMigration


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0006_devices_and_assertions"),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.AlterModelOptions(
            name="overview",
            options={
                "default_permissions": (),
                "verbose_name": "overview",
                "verbose_name_plural": " Overview",
            },
        ),
        migrations.AlterField(
            model_name="auditevent",
            name="user",
            field=models.ForeignKey(
                db_constraint=False,
                null=True,
                on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                related_name="mcp_oauth_events",
                to=settings.AUTH_USER_MODEL,
            ),
        ),
        migrations.AlterField(
            model_name="token",
            name="application",
            field=models.ForeignKey(
                null=True,
                on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                related_name="tokens",
                to="mcp_oauth.client",
            ),
        ),
        migrations.AlterField(
            model_name="token",
            name="family",
            field=models.ForeignKey(
                db_index=False,
                on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                related_name="tokens",
                to="mcp_oauth.tokenfamily",
            ),
        ),
        migrations.AlterField(
            model_name="token",
            name="user",
            field=models.ForeignKey(
                blank=True,
                null=True,
                on_delete=mcp_oauth.models.deletion.CascadeUnread(),
                related_name="%(app_label)s_%(class)s",
                to=settings.AUTH_USER_MODEL,
                verbose_name="user",
            ),
        ),
        migrations.AlterField(
            model_name="tokenfamily",
            name="client",
            field=models.ForeignKey(
                null=True,
                on_delete=mcp_oauth.models.deletion.cascade_with_titles,
                related_name="families",
                to="mcp_oauth.client",
            ),
        ),
        migrations.AlterField(
            model_name="tokenfamily",
            name="user",
            field=models.ForeignKey(
                null=True,
                on_delete=mcp_oauth.models.deletion.cascade_with_titles,
                related_name="mcp_oauth_families",
                to=settings.AUTH_USER_MODEL,
            ),
        ),
    ]
