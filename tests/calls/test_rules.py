"""CAN_CALL and CALL_LIMITS. Each adapter's part is in the contract."""

import pytest
from django.contrib.auth.models import Permission
from django.core.checks import run_checks

from mcp_oauth.testing import token_for
from tests.calls.conftest import batch
from tests.guard.adapters import LIST, call, result_of, text_of
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, Site, ok
from tests.support.records import command, last_refusal
from tests.support.servers import at_once, live_site


def ran(response):
    return "isError" not in response.text


def test_a_withdrawn_permission_counts_at_once(server, user, tokens, configure):
    configure(
        CAN_CALL=lambda access, tool: tool == "search" or access.user.has_perm("notes.add_note")
    )
    user.user_permissions.set(Permission.objects.filter(codename="add_note"))
    assert ran(server.ask("add", tokens)) and ran(server.ask("search"))
    user.user_permissions.clear()
    configure(TOOL_CHALLENGES=True)
    refused = server.ask("add", tokens)
    assert (text_of(refused), result_of(refused)["_meta"]) == ("This tool may not be used.", {})
    assert (server.ran, last_refusal()) == (2, "call_not_permitted")


@pytest.mark.parametrize("verdict", [False, None, 1, "", "Not today."])
def test_only_true_permits(server, tokens, configure, verdict):
    configure(CAN_CALL=lambda tool: tool == "fine" or verdict)
    answers = ok(server.ask([*batch("fine", "other"), LIST | {"id": "l"}, {"method": "x"}], tokens))
    assert [(each["id"], "result" in each) for each in answers] == [
        (0, True),
        (1, True),
        ("l", False),
    ]
    assert server.ask(call("other") | {"id": None}, tokens).status_code == 400
    assert server.ask(call("call_tool", name="other"), tokens, "/mcp/plain").json()["result"][
        "isError"
    ]
    assert server.ran == 0


@pytest.mark.parametrize("rule", [{"CAN_CALL": lambda: 1 / 0}, {"CALL_LIMITS": {"user": "9/day"}}])
def test_a_body_that_could_be_read_two_ways_is_refused(server, tokens, configure, rule):
    configure(**rule)
    twice = b'{"id": 5, "method": "tools/call", "params": {"name": "a", "name": "b"}}'
    assert server.ask(twice, tokens, "/mcp/plain").status_code == 400
    assert server.ask("a", tokens).status_code == (503 if "CAN_CALL" in rule else 200)


@pytest.mark.parametrize(
    ("name", "others_may"),
    [
        ("connection", [True, True, True, True]),
        ("user", [False, True, False, True]),
        ("context.team", [True, False, True, True]),
        ("resource", [False, False, True, False]),
    ],
)
def test_whom_a_limit_counts(server, user, configure, name, others_may):
    configure(CALL_LIMITS={name: "1/hour"})
    token = token_for(user, context={"team": [7, 8]})
    assert [ran(server.ask(each, token)) for each in ("a", LIST, "a")] == [True, True, False]
    others = [
        server.ask("a", token_for(user)),
        server.ask("a", token_for(UserFactory(), context={"team": "7"})),
        server.ask("a", token_for(user, resource=f"{ISSUER}/other"), "/other"),
        server.ask("search"),
    ]
    assert list(map(ran, others)) == others_may


def test_anonymous_callers_count_by_address(server, tokens, configure):
    configure(CALL_LIMITS={"anonymous": "1/hour"})
    assert [ran(server.ask("search", each)) for each in (None, None, tokens)] == [True, False, True]
    assert ran(server.ask("search", site=Site(address="192.0.2.1")))


def test_a_batch_counts_whole_and_a_refusal_not_at_all(server, tokens, configure, advance):
    configure(CALL_LIMITS={"connection": "4/hour", "resource": "3/minute"})
    assert "Send fewer" in server.ask(batch(*"abcd"), tokens).text
    assert ran(server.ask(batch(*"ab"), tokens))
    advance(seconds=20)
    refused = server.ask(batch(*"ab"), tokens)
    assert (refused.headers["Retry-After"], "again in 40 seconds" in refused.text) == ("40", True)
    advance(seconds=40)
    assert ran(server.ask(batch(*"ab"), tokens))
    assert server.ask(call("a") | {"id": None}, tokens).status_code == 429


def test_a_new_token_is_no_new_allowance(server, site, app, tokens, configure):
    configure(CALL_LIMITS={"connection": "1/hour"})
    assert ran(server.ask("a", tokens))
    assert not ran(server.ask("a", ok(app.refresh(tokens))))
    made = command("mcp_clients", "setup", "--client-credentials", "--json")
    service = App(site, made["client_id"], made["client_secret"])
    own = [ok(service.post("/oauth/token", grant_type="client_credentials")) for _ in range(2)]
    assert [ran(server.ask("a", each)) for each in own] == [True, False]


@pytest.mark.django_db(transaction=True)
def test_it_holds_across_workers(user):
    with live_site({"CALL_LIMITS": {"user": "5/hour"}}, workers=3) as site:
        tokens = site.app().connect(user)
        answers = at_once(*[lambda: site.call(tokens, json=call("a"))] * 16)
    assert {each.status_code for each in answers} == {200}
    assert sum(map(ran, answers)) == 5


@pytest.mark.parametrize(
    "limits",
    [{"users": "1/day"}, {"context.": "1/day"}, {"user": 5}, {"user": "0/day"}, {"user": "1/week"}],
)
def test_limits_that_cannot_be(site, configure, limits):
    configure(CALL_LIMITS=limits)
    assert [each.id for each in run_checks(tags=["mcp_oauth"])] == ["mcp_oauth.E001"]
