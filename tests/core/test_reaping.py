from io import StringIO

import pytest
from django.core.management import CommandError, call_command
from django.db import connection
from django.test.utils import CaptureQueriesContext

from mcp_oauth.models import AuditEvent, AuthorizationCode, Client, Counter, Token, TokenFamily
from tests.support.http import error, ok
from tests.support.records import command, database_dump


def test_nothing_living_is_touched(site, app, user, tokens):
    code = app.code(user)
    command("reap_tokens")
    assert site.accepts(tokens)
    ok(app.exchange(code))


def test_each_kind_in_its_time(site, app, user, advance, tokens):
    command("mcp_api_keys", "create", "--name", "k", "--user", user.username, "--days", "1")
    command("mcp_api_keys", "create", "--name", "for ever", "--user", user.username)
    advance(days=2)
    report = command("reap_tokens")
    for line in ("1 codes", "1 access tokens", "0 refresh tokens", "1 API keys", "1 families"):
        assert f"Deleted {line}\n" in report
    advance(days=29)
    assert "Deleted 1 refresh tokens" in command("reap_tokens")
    assert TokenFamily.objects.get().name == "for ever"
    assert Token.objects.count() == 1
    assert not AuthorizationCode.objects.exists()
    assert not Counter.objects.exists()
    assert set(AuditEvent.objects.values_list("kind", flat=True)) == {"reaping"}


def test_replay_is_still_caught_after_reaping(site, app, advance, tokens):
    second = ok(app.refresh(tokens))
    advance(days=29)
    third = ok(app.refresh(second))
    command("reap_tokens")
    assert error(app.refresh(tokens)) == (400, "invalid_grant")
    assert not site.accepts(third)


def test_revoked_families_stay_for_the_retention_time(app, advance, tokens, configure):
    configure(RETENTION_SECONDS=40 * 86400)
    app.revoke(tokens["refresh_token"])
    advance(days=39)
    command("reap_tokens")
    assert TokenFamily.objects.exists()
    advance(days=1)
    command("reap_tokens")
    assert not TokenFamily.objects.exists()


def test_only_old_self_registered_clients_that_were_never_authorized(site, app, advance, tokens):
    site.app()
    operators = command("mcp_clients", "setup", "--json")["client_id"]
    advance(days=90)
    recent = site.app()
    assert "Deleted 1 clients" in command("reap_tokens")
    left = set(Client.objects.values_list("client_id", flat=True))
    assert left == {app.client_id, operators, recent.client_id}


def test_dry_run(advance, tokens):
    advance(days=90)
    before = database_dump()
    assert "Would delete 1 refresh tokens" in command("reap_tokens", "--dry-run")
    assert database_dump() == before


def test_batches_and_progress(app, user, advance):
    class Terminal(StringIO):
        def isatty(self):
            return True

    for _ in range(5):
        app.connect(user)
    advance(hours=2)
    with CaptureQueriesContext(connection) as queries:
        call_command("reap_tokens", "--batch-size", "2", stdout=(out := Terminal()))
    assert (
        "access tokens: 2\rDeleting access tokens: 4\rDeleting access tokens: 5\r" in out.getvalue()
    )
    assert not any("token_checksum" in query["sql"] for query in queries)  # No row is loaded.


def test_silence_and_bad_arguments(db):
    assert command("reap_tokens", verbosity=0) == ""
    with pytest.raises(CommandError, match="batch-size"):
        command("reap_tokens", "--batch-size", "0")
