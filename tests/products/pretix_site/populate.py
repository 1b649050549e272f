"""Makes the database. Its argument is JSON: a password, a TOTP key and an OAuth application."""

import json
import sys

import django
from django.apps import apps
from django.core.management import call_command
from django.test import override_settings
from django.utils.timezone import now
from django_scopes import scopes_disabled


def make_tables():
    # pretix's migrations take minutes, so its tables come from its models, as in its own tests.
    others = {app.label: None for app in apps.get_app_configs() if app.label != "mcp_oauth"}
    with override_settings(MIGRATION_MODULES=others):
        call_command("migrate", run_syncdb=True, verbosity=0)


@scopes_disabled()
def make_rows(password, totp_key, application):
    from pretix.api.models import OAuthApplication
    from pretix.base.models import Organizer, User
    from pretix.base.settings import GlobalSettingsObject

    GlobalSettingsObject().settings.update_check_perform = False

    def organizer(slug, event):
        made = Organizer.objects.create(name=slug, slug=slug)
        made.events.create(name=event, slug=event, date_from=now())
        return made

    def member(name, of, team_requires_2fa=False, **fields):
        user = User.objects.create_user(f"{name}@example.com", password, **fields)
        rights = {"all_events": True, "all_event_permissions": True}
        of.teams.create(name=name, require_2fa=team_requires_2fa, **rights).members.add(user)
        return user

    opera, circus = organizer("opera", "premiere"), organizer("circus", "matinee")
    owner = member("opera", opera)
    member("circus", circus)
    member("staff", circus, is_staff=True)
    member("confined", opera, team_requires_2fa=True)
    member("expired", opera, needs_password_change=True)
    careful = member("careful", opera, team_requires_2fa=True, require_2fa=True)
    careful.totpdevice_set.create(name="Phone", key=totp_key)
    OAuthApplication.objects.create(
        name="Box office",
        user=owner,
        client_type="confidential",
        authorization_grant_type="authorization-code",
        **application,
    )


if __name__ == "__main__":
    django.setup()
    make_tables()
    make_rows(**json.loads(sys.argv[1]))
