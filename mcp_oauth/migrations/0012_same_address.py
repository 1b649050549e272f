from django.db import migrations, models

from mcp_oauth.storage.online_migration import OnlineMigration


class Migration(OnlineMigration):
    dependencies = [
        ("mcp_oauth", "0011_tool_calls"),
    ]

    operations = [
        migrations.AddField(
            model_name="tokenfamily",
            name="rotated_from",
            field=models.CharField(editable=False, max_length=43, null=True),
        ),
        migrations.AlterField(
            model_name="client",
            name="refresh_reuse",
            field=models.CharField(
                blank=True,
                choices=[
                    ("strict", "Strict: a second use ends the connection"),
                    ("forgiving", "Forgiving: races and lost answers are allowed for"),
                    ("same-address", "Same address: so is a stale window on the user's device"),
                ],
                db_default="",
                default="",
                max_length=16,
                verbose_name="reuse of refresh tokens",
            ),
        ),
    ]
