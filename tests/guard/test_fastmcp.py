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


def own_tool_calls_a_mounted_server(server, erase):
    server.mount(notes := FastMCP("notes", tools=[erase]), namespace="notes")
    server.tool(calling_erase(notes))
    return "notes_erase", call("tidy")


def renamed_at_the_mount(server, erase):
    notes = FastMCP("notes", tools=[erase])
    notes.tool(calling_erase(notes))
    server.mount(notes, tool_names={"erase": "wipe"})
    return "wipe", call("tidy")


def two_mounts_down_and_behind_a_search(server, erase):
    notes, team = FastMCP("notes", tools=[erase]), FastMCP("team")
    team.mount(notes, namespace="notes", tool_names={"erase": "wipe"})
    server.mount(team, namespace="team")
    server.add_transform(RegexSearchTransform())
    server.tool(calling_erase(notes))
    return "team_notes_wipe", call("tidy")


def prompt_of_a_mounted_server(server, erase):
    notes = FastMCP("notes", tools=[erase])
    notes.prompt(calling_erase(notes))
    server.mount(notes, namespace="notes")
    return "notes_erase", call("notes_tidy") | {"method": "prompts/get"}


def server_that_is_not_mounted(server, erase):
    notes = FastMCP("notes", tools=[erase])
    protect_asgi(notes.http_app(), tools={"erase": []})
    server.tool(calling_erase(notes))
    return "erase", call("tidy")


def calling_erase(server):
    async def tidy() -> str:
        return (await server.call_tool("erase")).content[0].text

    return tidy


ROUTES = [
    renamed_proxy,
    another_tool,
    address_under_a_namespace,
    proxy_of_a_mounted_server,
    own_tool_calls_a_mounted_server,
    renamed_at_the_mount,
    two_mounts_down_and_behind_a_search,
    server_that_is_not_mounted,
]


@pytest.fixture
def ran():
    return []


@pytest.fixture
def ask(site, user, ran):
    def ask(way, scopes, wrap=lambda app: app, json_response=True, by_star=False):
        async def erase() -> str:
            ran.append(True)
            return "erased"

        listed, message = way(server := FastMCP("test"), erase)
        inner = server.http_app(stateless_http=True, json_response=json_response)
        entrance = message["params"]["name"]
        # The name within its server is free where the tool is listed under another.
        free = [entrance, "draft_erase", *(["erase"] if listed != "erase" else [])]
        tools = {"*" if by_star else listed: ["write"]}
        app = protect_asgi(wrap(inner), tools=tools, public_tools=free)
        token = scopes and token_for(user, scopes=scopes)
        return ask_asgi(app, lifespan_of=inner, json=message, headers=headers_for(token))

    return ask


@pytest.mark.parametrize("way", ROUTES)
def test_a_tool_needs_its_scope_by_every_route(ask, ran, way):
    refused = [ask(way, scopes) for scopes in (None, ["read"])]
    assert ([each.status_code for each in refused], ran) == ([401, 403], [])
    assert all('scope="read write"' in each.headers["WWW-Authenticate"] for each in refused)
    assert text_of(ask(way, ["write"])) == "erased"


@pytest.mark.parametrize("way", ROUTES)
def test_the_star_covers_a_tool_by_every_route(ask, ran, way):
    assert (ask(way, ["read"], by_star=True).status_code, ran) == (403, [])
    assert text_of(ask(way, ["write"], by_star=True)) == "erased"


def test_a_prompt_needs_the_scope_of_a_tool_that_it_calls(ask, ran):
    assert (ask(prompt_of_a_mounted_server, ["read"]).status_code, ran) == (403, [])
    assert (ask(prompt_of_a_mounted_server, ["write"]).status_code, ran) == (200, [True])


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
    server.mount(notes, namespace="again")
    inner = server.http_app(stateless_http=True, json_response=True)
    app = protect_asgi(inner, tools={"notes_find": [], "find": ["write"], "*": ["write"]})
    options = {"json": call("notes_find"), "headers": headers_for(token_for(user))}
    assert text_of(ask_asgi(app, lifespan_of=inner, **options)) == "found"
