"""CALL_LOG and `tool_called`. Each adapter's part is in the contract."""

import json
import time

import pytest
from django.core.asgi import get_asgi_application
from django.core.handlers.wsgi import WSGIHandler
from django.db import OperationalError, connection, transaction
from django.http import HttpResponse, JsonResponse, StreamingHttpResponse
from django.test.utils import CaptureQueriesContext

from mcp_oauth.connections import revoke_connections
from mcp_oauth.host import runtime
from mcp_oauth.models import TokenFamily, ToolCall
from mcp_oauth.signals import tool_called
from mcp_oauth.storage import call_log
from mcp_oauth.storage.throttle import Limit
from tests.calls.conftest import batch
from tests.guard.adapters import ask_asgi, call, headers_for
from tests.support.http import ok
from tests.support.records import command, database_dump, family_of
from tests.support.servers import wait_for


@pytest.fixture(autouse=True)
def _log(site, configure):
    configure(CALL_LOG=True)


def logged():
    return list(ToolCall.objects.order_by("pk").values_list("tool", "outcome", "reason"))


def events(*chunks):
    return lambda: StreamingHttpResponse(iter(chunks), content_type="text/event-stream")


def test_a_row_has_no_arguments_or_results(server, tokens, user):
    server.answer = lambda: JsonResponse({"id": 5, "result": {"content": "the result"}})
    ok(server.ask(call("read", text="an argument"), tokens))
    row = ToolCall.objects.get()
    assert (row.tool, row.outcome, row.user, row.family) == (
        "read",
        "done",
        user,
        family_of(tokens),
    )
    assert row.duration.total_seconds() > 0
    assert "an argument" not in database_dump() and "the result" not in database_dump()


@pytest.mark.parametrize(
    ("answer", "expected"),
    [
        (lambda: JsonResponse({"id": 5, "error": {"code": -32602}}), ("failed", "protocol_error")),
        (lambda: JsonResponse({"id": 5, "result": {"isError": True}}), ("error", "")),
        (lambda: HttpResponse(status=502), ("failed", "http_502")),
        (lambda: HttpResponse(b"\xff["), ("unknown", "")),
        (lambda: 1 / 0, ("failed", "http_500")),
        (
            events('data: {"method": "x"}\r\n\r', '\ndata: {"id": 5, "res', 'ult": {}}'),
            ("done", ""),
        ),
        (events('data: {"id": 4, "result": {}}\n\n', "data: [[]]\n\n"), ("failed", "no_answer")),
    ],
)
def test_outcomes(server, tokens, settings, answer, expected):
    settings.DEBUG_PROPAGATE_EXCEPTIONS = False
    server.answer = answer
    server.ask("read", tokens)
    assert logged() == [("read", *expected)]


def test_each_call_of_a_batch_has_its_own(server, tokens):
    first, second = '{"id": 1, "result": {"isError": true}}', '{"id": 0, "result": {}}'
    server.answer = events(f"data: {first}\n\n", f"data: {second}\n\n")
    server.ask([*batch("a", "b", "c"), {"id": 9, "method": "ping"}], tokens)
    assert logged() == [("a", "done", ""), ("b", "error", ""), ("c", "failed", "no_answer")]


def test_a_name_is_a_strangers_text(server, tokens):
    long = "list_repository_security_advisories_for_organization"
    for name in ("a\0\ud800\u202e\nb", "x " * 500, tokens["refresh_token"], long):
        ok(server.ask(name, tokens))
    assert [tool for tool, *_ in logged()] == ["a b", "x " * 64, "…", long]


def test_the_log_alone_refuses_nothing_and_misses_nothing(server, site, tokens):
    twice = b'{"id": 5, "method": "tools/call", "params": {"name": "a", "name": "b"}}'
    ok(server.ask(twice, tokens, "/mcp/plain"))
    server.answer = lambda: JsonResponse({})
    for body in ({"data": {"a": "form"}}, {"files": {"an": b"upload"}}):
        ok(site.call(tokens, "/mcp/plain", **body))
    for kind in ("application/json, multipart/x", "text/plain; charset=latin-1"):
        headers = headers_for(tokens["access_token"]) | {"Content-Type": kind}
        ok(site.http.put("/mcp/plain", headers=headers, content=json.dumps(batch("a", "b"))))
    assert [tool for tool, *_ in logged()] == ["", "a", "b", "a", "b"]


def test_refused_rows_are_bounded(server, tokens, configure, monkeypatch):
    configure(CAN_CALL=lambda: False)
    monkeypatch.setattr(call_log, "REFUSED_ROWS", Limit("few", 25, 60))
    for _again in range(3):
        server.ask(batch(*"a" * 50), tokens)
    assert len(logged()) == 2 * call_log.MOST_REFUSED_AT_ONCE


def test_anonymous_rows_are_bounded(server, tokens, monkeypatch):
    monkeypatch.setattr(call_log, "ANONYMOUS_ROWS", Limit("few", 3, 60))
    for message in (batch(*["search"] * 4), "search", "guarded", "search", "search"):
        server.ask(message)
    server.ask("search", "unknown token")
    server.ask("search", tokens)
    assert [outcome for _, outcome, _ in logged()] == ["done", "refused", "done", "done"]


def test_a_failure_to_log_fails_no_call(server, tokens, caplog):
    def failing(execute, sql, *args):
        if "toolcall" in sql:
            raise OperationalError
        return execute(sql, *args)

    with connection.execute_wrapper(failing):
        ok(server.ask("read", tokens))
    assert (logged(), "bookkeeping failed" in caplog.text) == ([], True)


def test_the_signal_needs_no_table(server, tokens, configure):
    configure(CALL_LOG=False)
    heard = []

    def receiver(call, request, **kwargs):
        heard.append((call.tool, call.outcome, request.path))
        raise RuntimeError

    tool_called.connect(receiver)
    try:
        ok(server.ask("read", tokens, "/mcp/plain"))
    finally:
        tool_called.disconnect(receiver)
    assert (heard, logged()) == ([("read", "done", "/mcp/plain")], [])


def test_rows_outlive_a_connection_but_not_their_time_or_user(server, tokens, user, advance):
    server.ask("read", tokens)
    server.ask("search")
    revoke_connections(user=user)
    TokenFamily.objects.all().delete()
    command("reap_tokens")
    assert len(logged()) == 2
    user.delete()
    assert len(logged()) == 1
    advance(days=31)
    command("reap_tokens")
    assert logged() == []


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize(("reuse", "commits"), [("strict", [0, 1]), ("forgiving", [1, 1])])
def test_only_what_decides_forgiveness_comes_before_the_answer(
    server, app, user, configure, rf, reuse, commits
):
    def commits_in(queries):
        return [each["sql"] for each in queries].count("COMMIT")

    configure(REFRESH_REUSE=reuse)
    tokens = ok(app.refresh(app.connect(user)))
    headers = {"Authorization": f"Bearer {tokens['access_token']}", "Host": "site.test"}
    request = rf.post("/mcp", call("read"), "application/json", secure=True, headers=headers)
    with CaptureQueriesContext(connection) as before:
        response = WSGIHandler()(request.environ, lambda *start: None)
    found = [commits_in(before)]
    with CaptureQueriesContext(connection) as after:
        response.close()
    assert [*found, commits_in(after)] == commits
    family = family_of(tokens)
    assert (family.unused_generation, bool(family.last_used_at), len(logged())) == (None, True, 1)


@pytest.mark.django_db(transaction=True)
def test_a_stream_that_raises_under_asgi(server, tokens):
    async def breaking():
        yield ": begun\n\n"
        raise ConnectionResetError

    server.answer = lambda: StreamingHttpResponse(breaking(), content_type="text/event-stream")
    with pytest.raises(ConnectionResetError):
        headers = headers_for(tokens["access_token"])
        ask_asgi(get_asgi_application(), json=call("read"), headers=headers)
    assert logged() == [("read", "failed", "no_answer")]


@pytest.mark.skipif(connection.vendor == "sqlite", reason="It has one lock.")
@pytest.mark.django_db(transaction=True)
def test_bookkeeping_gives_way_to_a_deletion(server, tokens):
    """That takes the tokens' rows, then the family's."""
    family = family_of(tokens)
    with transaction.atomic():
        family.tokens.all().delete()
        calling = runtime.in_background(server.ask, "read", tokens)
        wait_for(lambda: server.ran)
        time.sleep(0.1)  # For the bookkeeping to take the family's row.
        family.delete()
    assert (calling.result().status_code, len(logged())) == (200, 1)
