"""What every adapter does. An exception is a test that must fail, and a cell in the manual."""

import re

import pytest
from django.core.checks import run_checks
from django.db import OperationalError, connection
from django.utils import timezone

from mcp_oauth.connections import revoke_connections
from mcp_oauth.host.middleware import GUARD
from mcp_oauth.models import TokenFamily, ToolCall, UpstreamSession
from mcp_oauth.testing import token_for
from tests.guard.adapters import (
    ADAPTERS,
    INTERFACE,
    LIST,
    TOOLS,
    Drf,
    Fast,
    McpzHook,
    Ninja,
    Sdk,
    call,
    result_of,
    rpc,
    text_of,
)
from tests.site import middleware
from tests.support.factories import UserFactory
from tests.support.http import ISSUER
from tests.support.servers import ROOT

METADATA = f'resource_metadata="{ISSUER}/.well-known/oauth-protected-resource/mcp"'
POLICY = {
    "scopes": ["read"],
    "public_tools": ["search"],
    "tools": {"read": [], "erase": ["write"], "*": ["admin"]},
}
LOGGED = ("tool", "outcome", "reason", "user", "family")
POINTS = {}


def point(words, but=(), either_way=False):
    """`either_way` runs it without GuardMiddleware too."""
    POINTS[words] = ", ".join(each.name for each in but)
    fails = pytest.mark.xfail(strict=True, raises=AssertionError, reason="The manual says so.")
    cases = [
        pytest.param((a, early), id=a.__name__ + "-alone" * (not early), marks=[fails] * (a in but))
        for a in ADAPTERS
        for early in ((True, False) if either_way and not issubclass(a, Sdk) else (True,))
    ]
    return pytest.mark.parametrize("adapter", cases, indirect=True)


@pytest.fixture
def adapter(request, site, settings, configure):
    configure(ACCESS_TOKEN_FORMAT="opaque")
    kind, is_early = request.param
    if not is_early:
        settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != GUARD]
    with kind(site, settings, configure).running() as running:
        yield running


@pytest.fixture
def reader(site, user):
    return token_for(user, scopes=["read"])


def challenge_of(response):
    return response.status_code, response.headers.get("WWW-Authenticate")


def test_the_manual_has_each_point_and_exception():
    table = (ROOT / "docs/adapters.md").read_text().split("| Every adapter |")[1].split("\n\n")[0]
    rows = re.findall(r"^\| (.*?) \|(.*)\|$", re.sub(r"\[(.*?)\]\(.*?\)", r"\1", table), re.M)
    assert [(words, but.strip()) for words, but in rows] == list(POINTS.items())


@point("takes the caller from the token, and never from a cookie", either_way=True)
def test_the_caller(adapter, site, user, reader):
    adapter.serve(**POLICY)
    cookie = {"Cookie": f"sessionid={site.browser(UserFactory()).http.cookies['sessionid']}"}
    assert text_of(adapter.ask(call("read"), reader, cookie)) == user.username
    assert text_of(adapter.ask(call("search"), None, cookie)) == "nobody"
    assert adapter.ask(call("read"), None, cookie).status_code == 401


@point(
    "challenges a token that is missing, unknown, revoked or for another resource", either_way=True
)
def test_challenges(adapter, user, reader):
    adapter.serve()
    assert challenge_of(adapter.ask(LIST)) == (401, f'Bearer {METADATA}, scope="read"')
    assert adapter.ask(call("read"), reader).status_code == 200
    revoke_connections(user=user)
    invalid = f'Bearer error="invalid_token", {METADATA}, scope="read"'
    for token in ("unknown", reader, token_for(user, resource=f"{ISSUER}/other")):
        assert challenge_of(adapter.ask(LIST, token)) == (401, invalid)


@point('requires `scopes`, and those in `tools` or under `"*"`', either_way=True)
def test_scopes(adapter, user, reader):
    adapter.serve(**POLICY)
    for token, tool, wanted in (
        (token_for(user, scopes=["write"]), "erase", "write read"),
        (reader, "erase", "read write"),
        (reader, "new", "read admin"),
    ):
        expected = f'Bearer error="insufficient_scope", {METADATA}, scope="{wanted}"'
        assert challenge_of(adapter.ask(call(tool), token)) == (403, expected)
    for scope, tool in (("write", "erase"), ("admin", "new"), ("read", "search")):
        token = token_for(user, scopes=sorted({"read", scope}))
        assert text_of(adapter.ask(call(tool), token)) == user.username


@point("knows a tool by FastMCP's hashed address, and behind its `call_tool`")
def test_other_names(adapter, reader):
    address = "__0123456789ab_erase"
    tools = {"erase": ["write"], address: [], "*": ["admin"]}
    adapter.serve(tools=tools, public_tools=["call_tool"])
    proxied = [call("call_tool", name=each) for each in ("erase", address, "unnamed")]
    for message in (call(address), *proxied):
        assert adapter.ask(message, reader).status_code == 403
        assert adapter.ask(message).status_code == 401


@point("opens only the public tools to a caller with no token", either_way=True)
def test_public_tools(adapter):
    adapter.serve(**POLICY)
    assert result_of(adapter.ask(LIST))["tools"]
    assert challenge_of(adapter.ask(call("new"))) == (401, f'Bearer {METADATA}, scope="read admin"')
    assert adapter.ask([call("search"), call("read")]).status_code == 401
    assert adapter.ask(call("search"), "unknown").status_code == 401


@point("starts no sign-in for what clients ask as they connect", either_way=True)
def test_connecting_without_a_token(adapter):
    adapter.serve(**POLICY)
    for method, member in (
        ("prompts/list", "prompts"),
        ("resources/list", "resources"),
        ("resources/templates/list", "resourceTemplates"),
    ):
        response = adapter.ask(rpc(method), headers={"Mcp-Method": method})
        uncached = {"resultType": "complete", "ttlMs": 0, "cacheScope": "private"}
        assert result_of(response) == {member: [], **uncached}
        assert response.headers["Access-Control-Allow-Origin"] == "*"
    assert result_of(adapter.ask(rpc("logging/setLevel", level="debug"))) == {}
    assert adapter.ask(rpc("subscriptions/listen")).json()["error"]["code"] == -32601
    notice = {"jsonrpc": "2.0", "method": "notifications/roots/list_changed"}
    assert adapter.ask(notice).status_code == 202
    assert [adapter.ask(None, method=each).status_code for each in ("GET", "DELETE")] == [405, 405]
    for guarded in (rpc("prompts/get", name="search"), rpc("resources/read", uri=INTERFACE)):
        assert adapter.ask(guarded).status_code == 401


@point("opens a `ui://` resource that `public_tools` names")
def test_named_interfaces(adapter):
    adapter.serve(public_tools=[INTERFACE])
    assert adapter.ask(rpc("resources/read", uri=INTERFACE)).status_code != 401
    assert adapter.ask(rpc("resources/read", uri=f"{INTERFACE}2")).status_code == 401


@point("finds a public tool's `ui://` resource in `tools/list`", but=[Drf, McpzHook])
def test_listed_interfaces(adapter):
    adapter.serve(**POLICY)
    adapter.ask(LIST)
    assert adapter.ask(rpc("resources/read", uri=INTERFACE)).status_code != 401
    assert adapter.ask(rpc("resources/read", uri="ui://erase")).status_code == 401


@point("can put a challenge in a tool's result")
def test_challenges_in_results(adapter, reader, configure):
    adapter.serve(**POLICY)
    configure(TOOL_CHALLENGES=True)
    for token in (None, reader):
        response = adapter.ask(call("erase"), token)
        assert (response.json()["id"], result_of(response)["isError"]) == (5, True)
        (challenge,) = result_of(response)["_meta"]["mcp/www_authenticate"]
        start = f'Bearer error="insufficient_scope", {METADATA}, scope="read write", error_desc'
        assert challenge.startswith(start)
    assert adapter.ask(call("erase"), "unknown").status_code == 401
    assert adapter.ask([call("erase")]).status_code == 401


@point("checks a token in one query, and answers 503 in an outage", either_way=True)
def test_the_database(adapter, reader, configure):
    queries = []

    def note(execute, sql, *rest):
        queries.append(sql)
        return execute(sql, *rest)

    def fail(*args):
        raise OperationalError

    adapter.serve()
    adapter.resource.pop("FORWARD_IDENTITY", None)  # Signing has queries of its own.
    configure(RESOURCES=[adapter.resource])
    adapter.ask(call("read"), reader)
    with connection.execute_wrapper(note):
        assert adapter.ask(call("read"), reader).status_code == 200
    assert len([sql for sql in queries if "SAVEPOINT" not in sql]) == 1
    with connection.execute_wrapper(fail):
        response = adapter.ask(call("read"), reader)
    assert (response.status_code, response.headers["Retry-After"]) == (503, "2")


@point("keeps out the web pages that `ALLOWED_ORIGINS` lacks")
def test_origins(adapter, reader, configure):
    adapter.serve()
    configure(ALLOWED_ORIGINS=["https://web.test"])
    assert adapter.ask(LIST, reader, {"Origin": ISSUER}).status_code == 403


@point("answers preflights, and adds CORS headers", but=[McpzHook], either_way=True)
def test_cors(adapter, reader):
    adapter.serve()
    preflight = adapter.ask(None, method="OPTIONS")
    assert preflight.is_success
    assert "Mcp-Session-Id" in preflight.headers["Access-Control-Allow-Headers"]
    for token in (None, reader):
        assert adapter.ask(call("read"), token).headers.get("Access-Control-Allow-Origin") == "*"


@point("hands over a sliding JWT's successor", but=[McpzHook], either_way=True)
def test_sliding(adapter, app, user, configure, advance):
    adapter.serve()
    configure(SLIDING_EXPIRY=True, ACCESS_TOKEN_FORMAT="jwt")
    token = app.connect(user)["access_token"]
    advance(minutes=31)
    fresh = adapter.ask(call("read"), token).headers.get("X-New-Access-Token")
    advance(minutes=30)
    assert [adapter.ask(call("read"), each).status_code for each in (token, fresh)] == [401, 200]


@point("edits `tools/list`, for `hide_tools` and `securitySchemes`", but=[Drf, McpzHook])
def test_lists(adapter, reader, configure):
    adapter.serve(hide_tools=True, **POLICY)
    configure(TOOL_CHALLENGES=True)
    for token, names in ((None, {"search"}), (reader, {"search", "read"})):
        response = adapter.ask(LIST, token)
        tools = result_of(response)["tools"]
        assert {each["name"] for each in tools} & set(TOOLS) == names
        assert all(each["securitySchemes"] for each in tools)
        assert response.headers["Cache-Control"] == "private, no-store"


@point("answers 401 for an upstream session's end that the server caught", but=[Drf, McpzHook])
def test_upstream_endings(adapter, user, configure):
    provider = {"PRESET": "github", "CLIENT_ID": "id", "CLIENT_SECRET": "secret"}
    configure(UPSTREAMS={"acme": provider})
    adapter.serve(upstream="acme")
    token = token_for(user, upstream_token="theirs")
    assert text_of(adapter.ask(call("provider"), token)) == "theirs"
    UpstreamSession.objects.update(expires_at=timezone.now())
    assert adapter.ask(call("provider"), token).status_code == 401
    assert TokenFamily.objects.get().revoked_at


@pytest.mark.django_db(transaction=True)
@point("ends a stream when its connection is revoked", but=[Drf, McpzHook])
def test_streams(adapter, reader, configure):
    adapter.serve()
    configure(STREAM_RECHECK_SECONDS=0.01, CALL_LOG=True)
    response = adapter.ask(call("linger"), reader)
    assert "text/event-stream" in response.headers["Content-Type"]
    assert "finished" not in response.text
    assert ToolCall.objects.get().outcome == "failed"


@point("is exempt from `LoginRequiredMiddleware`", but=[Ninja])
def test_login_required(adapter, reader, settings):
    required = "django.contrib.auth.middleware.LoginRequiredMiddleware"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, required]
    adapter.serve(public_tools=["search"])
    assert [adapter.ask(call("read"), each).status_code for each in (None, reader)] == [401, 200]
    assert adapter.ask(call("search")).status_code == 200
    assert "mcp_oauth.W022" not in [each.id for each in run_checks(tags=["mcp_oauth"])]


@point("shows your middleware the token's user", but=[Sdk, Fast])
def test_middleware(adapter, site, user, reader, settings, monkeypatch):
    monkeypatch.setattr(middleware, "seen", [])
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, "tests.site.middleware.noting_the_caller"]
    adapter.serve(**POLICY)
    cookie = {"Cookie": f"sessionid={site.browser(UserFactory()).http.cookies['sessionid']}"}
    asked = (("read", reader), ("search", None), ("erase", reader), ("read", "unknown"))
    statuses = [adapter.ask(call(tool), token, cookie).status_code for tool, token in asked]
    assert statuses == [200, 200, 403, 401]
    assert middleware.seen == [(user.username, ["read"]), ("", None)]


@point("takes your own API tokens", either_way=True)
def test_site_tokens(adapter, user, reader, configure):
    adapter.serve(**POLICY)
    configure(SITE_TOKENS=lambda token: (user, ["read"]) if token == "theirs" else None)
    for token in ("theirs", reader):
        assert text_of(adapter.ask(call("read"), token)) == user.username
        assert adapter.ask(call("erase"), token).status_code == 403
    assert adapter.ask(call("read"), "unknown").status_code == 401


@point("logs each call and its outcome")
def test_the_log(adapter, user, reader, configure):
    adapter.serve(public_tools=["search"], tools={"erase": ["write"]})
    configure(CALL_LOG=True)
    adapter.ask(LIST, reader)
    for tool, token in (("read", reader), ("broken", reader), ("erase", reader), ("search", None)):
        adapter.ask(call(tool), token)
        adapter.streams = True
    family = TokenFamily.objects.get().pk
    assert list(ToolCall.objects.order_by("pk").values_list(*LOGGED)) == [
        ("read", "done", "", user.pk, family),
        ("broken", "error", "", user.pk, family),
        ("erase", "refused", "insufficient_scope", user.pk, family),
        ("search", "done", "", None, None),
    ]


@point("asks `CAN_CALL`, and holds `CALL_LIMITS`", either_way=True)
def test_rules_and_quotas(adapter, user, reader, configure, advance):
    def can_call(access, tool):
        return tool != "erase" or f"Only {type(user).objects.get().username} may."

    adapter.serve()
    configure(CAN_CALL=can_call, CALL_LIMITS={"user": "2/minute"})
    answers = [adapter.ask(call(tool), reader) for tool in ("read", "erase", "read", "read")]
    assert [bool(result_of(each).get("isError")) for each in answers] == [False, True, False, True]
    assert f"Only {user.username} may." in text_of(answers[1])
    assert "Try again in 60 seconds" in text_of(answers[3])
    assert not any("WWW-Authenticate" in each.headers for each in answers)


@point("hides the tools that `CAN_CALL` refuses", but=[Drf, McpzHook])
def test_lists_by_rule(adapter, reader, configure):
    adapter.serve(hide_tools=True)
    configure(CAN_CALL=lambda tool: TokenFamily.objects.exists() and tool == "read")
    assert [each["name"] for each in result_of(adapter.ask(LIST, reader))["tools"]] == ["read"]


@point("has its options checked by `manage.py check`", but=[Sdk, Fast])
def test_checks(adapter):
    def found(tools):
        adapter.serve(tools=tools)
        messages = run_checks(tags=["mcp_oauth"], include_deployment_checks=True)
        return {each.id.removeprefix("mcp_oauth.") for each in messages} - {"W013"}

    assert found({"erase": ["write"]}) == {"W021"}
    assert found({"erase": ["write"], "*": []}) == set()
    assert found({"*": ["wrte"]}) in ({"W011"}, {"E001"})
