"""The host upgrades django-oauth-toolkit, or upgrades us and forgets to migrate."""

import json
import re
import subprocess
import sys

import pytest
from django.core.management import CommandError
from django.db import connection
from django.db.migrations.recorder import MigrationRecorder

from mcp_oauth.doctor import local
from tests.support.http import error
from tests.support.records import command
from tests.support.servers import ROOT, clean_environment

STORY = """
from django.core.management import call_command
from oauth2_provider import models as dot
from mcp_oauth.models import AuthorizationCode, Client, Token
from tests.support.factories import UserFactory
from tests.support.http import Site, ok

for ours, base in (
    (Client, dot.AbstractApplication),
    (AuthorizationCode, dot.AbstractGrant),
    (Token, dot.AbstractAccessToken),
):
    assert issubclass(ours, base) and base._meta.get_field("added_text")
    assert (ours().added_text, ours().added_link) == ("x", None)
call_command("makemigrations", "mcp_oauth", "--check", "--dry-run")
call_command("migrate", "--run-syncdb", verbosity=0)
app = Site().app()
assert app.site.accepts(ok(app.refresh(app.connect(UserFactory()))))
assert Client.objects.get().families.count() == 1
call_command("reap_tokens")
"""


IMPORTS = """
import pytest
from django.core.management import CommandError, call_command
from mcp_oauth.models import Client
from tests.adoption import dot
from tests.support.factories import UserFactory
from tests.support.http import App, Site

call_command("migrate", "--run-syncdb", verbosity=0)
site, user = Site(), UserFactory()
for method in ("", "client_secret_post", "private_key_jwt", "client_secret_jwt", "tls_client_auth"):
    name, has_secret = f"by-{method}", method in ("", "client_secret_post")
    tokens = dot.issue(dot.application(name, token_endpoint_auth_method=method), user, scope="mcp")
    if has_secret:
        dot.move_in(client=name)
    else:
        with pytest.raises(CommandError, match=f"{method}, is not imported"):
            dot.move_in(client=name)
    assert App(site, name, dot.SECRET).refresh(tokens).status_code == (200 if has_secret else 401)
dot.application(require_pushed_authorization_requests=True)
with pytest.raises(CommandError, match="must push"):
    dot.move_in()
assert list(Client.objects.values_list("can_introspect", flat=True)) == [False, False]
"""

# The development branch warns of these paths, and says that 4.0 will drop them.
MOVED = {"compat", "exceptions", "http", "scopes", "signals", "utils", "checks", "bcp", "dcr"}
MOVED |= {"oauth2_backends", "cimd", "forms", "www_authenticate", "backends", "decorators"}
MOVED |= {"middleware", "views", "oauth2_validators"}

VIEWS = """
import sys, types
from django.core.checks import run_checks
from oauth2_provider.apps import DOTConfig

def is_warned():
    return "mcp_oauth.W020" in [each.id for each in run_checks(tags=["mcp_oauth"])]

import mcp_oauth.contrib.drf
sys.modules["oauth2_provider.core.views"] = types.ModuleType("mixins alone")
assert not is_warned()
for role in ("", "authorization_server.", "authorization_server.oidc.", "resource_server."):
    name = f"oauth2_provider.{role}views"
    sys.modules[name] = types.ModuleType(name)
    assert is_warned() == ("ready" in vars(DOTConfig)), name  # Before 3.0 it has no checks.
    del sys.modules[name]

from django.contrib import admin
listed = {each._meta.app_label for each in admin.site._registry}
assert "mcp_oauth" in listed and "oauth2_provider" not in listed, listed
"""


def run(story, settings="tests.hosts.later_dot", **changes):
    shell = [sys.executable, "manage.py", "shell", f"--settings={settings}", "-c", story]
    env = clean_environment(TEST_SETTINGS=json.dumps(changes))
    done = subprocess.run(shell, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_fields_that_the_bases_gain_are_not_ours():
    run(STORY)


def test_an_import_gives_no_application_a_weaker_way_in():
    run(IMPORTS)


def test_as_a_library_it_is_hidden_and_its_views_are_noticed_wherever_they_live(settings):
    apps = [name for name in settings.INSTALLED_APPS if name != "oauth2_provider"]
    run(
        VIEWS,
        "tests.settings",
        INSTALLED_APPS=["mcp_oauth.apps.DOTAsLibrary", *apps],
        MCP_OAUTH={"ISSUER": "https://site.test"},
    )


def test_we_import_nothing_that_it_is_moving():
    source = "".join(each.read_text() for each in (ROOT / "mcp_oauth").rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) oauth2_provider(?:\.| import )(\w+)", source))
    assert "models" in imported and not imported & MOVED


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize(
    "missing",
    [("mcp_oauth_client", "mcp_oauth_gone"), ("refresh_reuse", "gone")],
    ids=["table", "column"],
)
def test_an_unmigrated_database_is_not_called_an_outage(site, tokens, caplog, missing):
    def behind(execute, sql, *args):
        return execute(sql.replace(*missing), *args)

    with connection.execute_wrapper(behind):
        for response in (site.register(), site.call(tokens)):
            assert error(response) == (503, "temporarily_unavailable")
        with pytest.raises(CommandError, match=r"manage\.py migrate"):
            command("mcp_clients", "list")
    logged = [each.getMessage() for each in caplog.records if each.name == "mcp_oauth"]
    assert len(logged) == 2
    assert all("database_not_migrated" in each and "manage.py migrate" in each for each in logged)


@pytest.mark.usefixtures("plain_urls")
def test_the_doctor_names_the_missing_migration(site):
    MigrationRecorder(connection).record_unapplied("mcp_oauth", "0003_own_fields")
    (finding,) = local.examine()
    assert (finding.level, finding.remedy) == ("FAIL", "Run `manage.py migrate`.")
    assert "0003_own_fields" in finding.message
