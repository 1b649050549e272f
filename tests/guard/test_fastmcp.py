"""FastMCP reaches a tool by routes that a request's body does not show."""

import pytest
from fastmcp import Context, FastMCP, FastMCPApp
from fastmcp.server.providers.addressing import hashed_backend_name
from fastmcp.server.transforms.search import RegexSearchTransform
from starlette.applications import Starlette
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import Mount

from mcp_oauth.contrib.fastmcp import protect_asgi
from mcp_oauth.testing import token_for
from tests.guard.adapters import ask_asgi, call, headers_for, text_of


def renamed_proxy(server, erase):
    server.tool(erase)
    server.add_transform(RegexSearchTransform(call_tool_name="run"))
    return "erase", call("run", name="erase")


def another_tool(server, erase):  # As code mode does.
    @server.tool
    async def tidy(context: Context) -> str:
        return (await context.fastmcp.call_tool("erase")).content[0].text

    server.tool(erase)
    return "erase", call("tidy")


def address_under_a_namespace(server, erase):
    notes = FastMCPApp("Notes")
    notes.tool(erase)
    server.add_provider(notes, namespace="notes")
    return "notes_erase", call(hashed_backend_name("Notes", "erase"))


def proxy_of_a_mounted_server(server, erase):
    notes = FastMCP("notes", tools=[erase], transforms=[RegexSearchTransform()])
    server.mount(notes, namespace="notes")
    return "notes_erase", call("notes_call_tool", name="erase")


@pytest.fixture
def ran():
    return []


@pytest.fixture
def ask(site, user, ran):
    def ask(way, scopes, wrap=lambda app: app, json_response=True):
        async def erase() -> str:
            ran.append(True)
            return "erased"

        listed, message = way(server := FastMCP("test"), erase)
        inner = server.http_app(stateless_http=True, json_response=json_response)
        public = [message["params"]["name"]]
        app = protect_asgi(wrap(inner), tools={listed: ["write"]}, public_tools=public)
        token = scopes and token_for(user, scopes=scopes)
        return ask_asgi(app, lifespan_of=inner, json=message, headers=headers_for(token))

    return ask


@pytest.mark.parametrize(
    "way", [renamed_proxy, another_tool, address_under_a_namespace, proxy_of_a_mounted_server]
)
def test_a_tool_needs_its_scope_by_every_route(ask, ran, way):
    refused = [ask(way, scopes) for scopes in (None, ["read"])]
    assert ([each.status_code for each in refused], ran) == ([401, 403], [])
    assert all('scope="read write"' in each.headers["WWW-Authenticate"] for each in refused)
    assert text_of(ask(way, ["write"])) == "erased"


def test_also_once_the_answer_has_begun_and_inside_other_apps(ask, ran):
    def wrap(app):
        return GZipMiddleware(Starlette(routes=[Mount("", app)]))

    response = ask(renamed_proxy, ["read"], wrap, json_response=False)
    assert "read write" in response.headers.get("WWW-Authenticate", response.text)
    assert not ran


def test_a_mounted_tool_is_judged_by_its_listed_name_alone(site, user):
    server, notes = FastMCP("test"), FastMCP("notes")
    notes.tool(name="find")(lambda: "found")
    server.mount(notes, namespace="notes")
    inner = server.http_app(stateless_http=True, json_response=True)
    app = protect_asgi(inner, tools={"notes_find": [], "find": ["write"], "*": ["write"]})
    options = {"json": call("notes_find"), "headers": headers_for(token_for(user))}
    assert text_of(ask_asgi(app, lifespan_of=inner, **options)) == "found"
