"""The API in a site's drf-spectacular schema, and under that site's other DRF defaults."""

import json
import subprocess
import sys
from datetime import timedelta

import pytest
from jsonschema import Draft4Validator

from mcp_oauth.models import TokenFamily, ToolCall
from tests.consent.front_ends import CONSENT_URL, JWT, TheSites
from tests.support.http import ISSUER, ok, query
from tests.support.servers import ROOT, clean_environment, live_site

PLAIN = {
    "DEFAULT_AUTHENTICATION_CLASSES": [JWT],
    "DEFAULT_SCHEMA_CLASS": "drf_spectacular.openapi.AutoSchema",
}
OPINIONATED = PLAIN | {
    "DEFAULT_PAGINATION_CLASS": "rest_framework.pagination.PageNumberPagination",
    "PAGE_SIZE": 1,
    "DEFAULT_FILTER_BACKENDS": ["rest_framework.filters.OrderingFilter"],
    "DEFAULT_VERSIONING_CLASS": "rest_framework.versioning.AcceptHeaderVersioning",
    "DEFAULT_VERSION": "v1",
    "ALLOWED_VERSIONS": ["v1"],
    "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.DjangoModelPermissions"],
    "DEFAULT_RENDERER_CLASSES": [
        "rest_framework.renderers.BrowsableAPIRenderer",
        "rest_framework.renderers.JSONRenderer",
    ],
}
CONSENT, CONNECTIONS = "/oauth/api/consent/{handle}", "/oauth/api/connections"
CONNECTION = CONNECTIONS + "/{id}"

pytestmark = pytest.mark.tooling  # Each schema takes a process of its own.


@pytest.fixture(scope="module", params=[PLAIN, OPINIONATED], ids=["plain", "opinionated"])
def schema(request):
    """In a process of its own, since DRF's views take their defaults when they are imported."""
    settings = {
        "REST_FRAMEWORK": request.param,
        "MCP_OAUTH": {"ISSUER": ISSUER, "CONSENT_URL": CONSENT_URL},
        "ROOT_URLCONF": "tests.consent.schema_urls",
        "INSTALLED_APPS": [
            *(f"django.contrib.{name}" for name in ("auth", "contenttypes")),
            *("oauth2_provider", "mcp_oauth", "drf_spectacular"),
        ],
    }
    env = clean_environment(
        DJANGO_SETTINGS_MODULE="tests.settings", TEST_SETTINGS=json.dumps(settings)
    )
    command = [sys.executable, "manage.py", "spectacular", "--format", "openapi-json"]
    strict = ["--validate", "--fail-on-warn"]
    done = subprocess.run([*command, *strict], cwd=ROOT, env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def operations(schema):
    paths = {path: each for path, each in schema["paths"].items() if path.startswith("/oauth/")}
    return {(method, path): each[method] for path, each in paths.items() for method in each}


def body(schema, message):
    assert list(message["content"]) == ["application/json"]
    name = message["content"]["application/json"]["schema"]["$ref"].rpartition("/")[2]
    return schema["components"]["schemas"][name]


def test_routes_parameters_and_security(schema):
    found = operations(schema)
    assert {
        route: [(p["in"], p["name"], p["schema"].get("format")) for p in each["parameters"]]
        for route, each in found.items()
    } == {
        ("get", CONSENT): [("path", "handle", None)],
        ("post", CONSENT): [("path", "handle", None)],
        ("get", CONNECTIONS): [("query", "after", None)],
        ("delete", CONNECTION): [("path", "id", "uuid")],
    }
    assert [each["security"] for each in found.values()] == [[{"jwtAuth": []}]] * 4
    assert schema["components"]["securitySchemes"]["jwtAuth"]["scheme"] == "bearer"


def test_the_sites_components_keep_their_names(schema):
    components = schema["components"]["schemas"]
    assert {name for name in components if not name.startswith("McpOAuth")} == {
        "Client",
        "Question",
    }
    assert list(components["Client"]["properties"]) == ["company"]
    assert list(components["Question"]["properties"]) == ["client"]


def test_the_answers_body(schema):
    answer = body(schema, operations(schema)["post", CONSENT]["requestBody"])
    assert list(answer["properties"]) == ["allow", "scopes", "form"]
    assert answer["required"] == ["allow"]


def check_described(schema, route, response):
    """The response is one that the schema describes, with no member left out or added."""
    described = operations(schema)[route]["responses"][str(response.status_code)]
    if response.status_code == 204:
        assert "content" not in described
        return
    shape = described["content"]["application/json"]["schema"]
    Draft4Validator(closed(shape | {"components": schema["components"]})).validate(response.json())


def closed(node):
    """OpenAPI's dialect as JSON Schema, in which an object has only the members that it names."""
    if isinstance(node, list):
        return list(map(closed, node))
    if not isinstance(node, dict):
        return node
    node = {key: closed(value) for key, value in node.items()}
    if "properties" in node:
        node["additionalProperties"] = False
    return {"anyOf": [{"type": "null"}, node]} if node.get("nullable") else node


def test_real_responses_conform(schema, theirs, app, user, configure):
    user.groups.create(name="acme")
    theirs.open(app.authorize_url())
    check_described(schema, ("get", CONSENT), theirs.page)

    configure(CONSENT_FORM="examples.organisations.ChooseOrganisation")
    theirs.open(app.authorize_url())
    (field,) = theirs.page.json()["form"]
    question = body(schema, operations(schema)["get", CONSENT]["responses"]["200"])
    assert list(question["properties"]["form"]["items"]["properties"]) == list(field)
    chosen = {"allow": True, "form": {"organisation": user.groups.get().pk}}
    allowed = theirs.api("POST", theirs.path, json=chosen)
    ok(app.exchange(query(ok(allowed)["redirect_to"])["code"]))
    unlogged = theirs.api("GET", "connections")
    configure(CALL_LOG=True)
    ToolCall.objects.create(
        family=TokenFamily.objects.get(), tool="read", outcome="done", duration=timedelta()
    )
    listed = theirs.api("GET", "connections")
    assert listed.json()["results"][0]["last_call"]
    own = f"connections/{listed.json()['results'][0]['id']}"
    nobody = {"headers": {"Authorization": ""}}
    for route, status, response in (
        (("get", CONSENT), 200, theirs.page),
        (("get", CONSENT), 404, theirs.api("GET", "consent/broken")),
        (("get", CONSENT), 401, theirs.api("GET", theirs.path, **nobody)),
        (("post", CONSENT), 200, allowed),
        (("post", CONSENT), 400, theirs.api("POST", theirs.path, json={"allow": True})),
        (("post", CONSENT), 404, theirs.api("POST", "consent/broken", json=chosen)),
        (("get", CONNECTIONS), 200, listed),
        (("get", CONNECTIONS), 200, unlogged),
        (("get", CONNECTIONS), 400, theirs.api("GET", "connections?after=broken")),
        (("get", CONNECTIONS), 401, theirs.api("GET", "connections", **nobody)),
        (("delete", CONNECTION), 204, theirs.api("DELETE", own)),
        (("delete", CONNECTION), 404, theirs.api("DELETE", own)),
    ):
        assert response.status_code == status, route
        check_described(schema, route, response)


@pytest.mark.django_db(transaction=True)
def test_the_api_works_under_the_sites_defaults(user):
    with live_site({"CONSENT_URL": CONSENT_URL}, settings={"REST_FRAMEWORK": OPINIONATED}) as site:
        theirs, app = TheSites(site, user), site.app()
        for _each in range(2):
            ok(app.exchange(query(theirs.open(app.authorize_url()).answer())["code"]))
        as_a_browser = {"Accept": "text/html, */*;q=0.8"}
        listed = ok(theirs.api("GET", "connections", headers=as_a_browser))
        assert (len(listed["results"]), listed["next"]) == (2, None)
        versioned = {"Accept": "application/json; version=v9"}  # The site's versions are not ours.
        own = f"connections/{listed['results'][0]['id']}"
        assert theirs.api("DELETE", own, headers=versioned).status_code == 204
