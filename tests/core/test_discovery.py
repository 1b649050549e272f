import asyncio

import httpx2
import pytest
from django.urls import include, path

from mcp_oauth.contrib.mcp import protect_asgi
from mcp_oauth.urls import well_known
from tests.support.http import ISSUER, ok
from tests.support.records import claims_of

SERVER = "/.well-known/oauth-authorization-server"
RESOURCE = "/.well-known/oauth-protected-resource"
urlpatterns = [path("auth/", include("mcp_oauth.urls")), *well_known]


def test_server_metadata(site):
    document = ok(site.http.get(SERVER, headers={"Host": "other.test"}))
    assert document["issuer"] == ISSUER
    assert document["token_endpoint"] == f"{ISSUER}/oauth/token"
    assert document["code_challenge_methods_supported"] == ["S256"]
    assert document["response_types_supported"] == ["code"]
    assert document["scopes_supported"] == ["read", "write", "admin"]


def test_all_that_is_advertised_is_served(site, app):
    document = ok(site.http.get(SERVER))
    urls = [url for name, url in document.items() if name.endswith(("_endpoint", "_uri"))]
    assert len(urls) == 6
    assert all(site.http.get(url).status_code in (200, 400, 405) for url in urls)
    for grant in document["grant_types_supported"]:
        assert (
            app.post("/oauth/token", grant_type=grant).json()["error"] != "unsupported_grant_type"
        )


def test_what_is_off_is_not_advertised(site, configure):
    configure(DYNAMIC_REGISTRATION=False, METADATA_DOCUMENTS=False)
    document = ok(site.http.get(SERVER))
    assert "registration_endpoint" not in document
    assert document["client_id_metadata_document_supported"] is False


def test_a_document_for_each_resource(site, configure):
    other = {"URL": f"{ISSUER}/a/b", "NAME": "Notes", "SCOPES": ["write"]}
    configure(RESOURCES=[f"{ISSUER}/mcp", other])
    assert ok(site.http.get(f"{RESOURCE}/a/b")) == {
        "resource": f"{ISSUER}/a/b",
        "resource_name": "Notes",
        "authorization_servers": [ISSUER],
        "scopes_supported": ["write"],
        "bearer_methods_supported": ["header"],
    }
    for suffix in ("", "/", "/mcp", "?x=1"):
        assert ok(site.http.get(RESOURCE + suffix))["resource"] == f"{ISSUER}/mcp"


def named_after_calling(site, url):
    challenge = site.http.post(url).headers["WWW-Authenticate"]
    return ok(site.http.get(challenge.split('"')[1]))["resource"]


@pytest.mark.parametrize("configured", ["/mcp", "/mcp/"])
@pytest.mark.parametrize("called", ["/mcp", "/mcp/", "/mcp?a=1&b=%20", "/mcp/?a=1"])
def test_the_document_names_what_was_called(site, app, user, configure, configured, called):
    configure(RESOURCES=[ISSUER + configured])
    named = {"resource": named_after_calling(site, ISSUER + called)}
    assert named == {"resource": ISSUER + called}
    tokens = ok(app.exchange(app.code(user, **named), **named))
    assert claims_of(ok(app.refresh(tokens, **named)))["aud"] == ISSUER + configured


def test_a_guess_that_drops_the_slash_finds_the_configured_url(site, configure):
    configure(RESOURCES=[f"{ISSUER}/mcp/"])
    assert ok(site.http.get(f"{RESOURCE}/mcp"))["resource"] == f"{ISSUER}/mcp/"


def test_a_resource_at_the_root(site, configure):
    configure(RESOURCES=[ISSUER])
    for suffix, named in (("", ""), ("/", ""), ("?a=1", "/?a=1")):
        assert ok(site.http.get(RESOURCE + suffix))["resource"] == ISSUER + named


@pytest.mark.parametrize(
    "query", ["access_token=x", "a=" + "x" * 500, 'a="b', "scope=x", "a=b,c", "a=\\"]
)
def test_a_query_that_is_not_repeated(site, client, query):
    challenge = client.post("/mcp", QUERY_STRING=query, HTTP_HOST="site.test", secure=True)
    assert f'="{ISSUER}{RESOURCE}/mcp", scope="read"' in challenge["WWW-Authenticate"]
    document = client.get(f"{RESOURCE}/mcp", QUERY_STRING=query, HTTP_HOST="site.test", secure=True)
    assert document.json()["resource"] == f"{ISSUER}/mcp"


@pytest.mark.django_db(transaction=True)
def test_a_slash_that_an_asgi_router_dropped(site):
    async def router(scope, receive, send):
        await protect_asgi(None)({**scope, "path": "/mcp"}, receive, send)

    http = httpx2.AsyncClient(transport=httpx2.ASGITransport(router))
    response = asyncio.run(http.post(f"{ISSUER}/mcp/"))
    assert f'"{ISSUER}{RESOURCE}/mcp/"' in response.headers["WWW-Authenticate"]


def test_resources_on_two_hosts(site, configure):
    configure(RESOURCES=[f"{ISSUER}/mcp", "https://other.test/mcp"])
    document = ok(site.http.get(f"https://other.test{RESOURCE}/mcp"))
    assert document["resource"] == "https://other.test/mcp"


@pytest.mark.parametrize("url", [f"{SERVER}/nope", f"{RESOURCE}/nope", f"{RESOURCE}/mcp/x"])
def test_other_paths_have_no_document(site, url):
    assert site.http.get(url).status_code == 404


@pytest.mark.parametrize("urlconf", ["tests.site.urls", __name__])
def test_issuer_with_a_path(site, configure, settings, urlconf):
    settings.ROOT_URLCONF = urlconf
    configure(ISSUER=f"{ISSUER}/auth")
    document = ok(site.http.get(f"{SERVER}/auth"))
    assert document["issuer"] == f"{ISSUER}/auth"
    assert ok(site.http.get(f"{RESOURCE}/mcp"))["authorization_servers"] == [f"{ISSUER}/auth"]
    assert site.http.post(document["token_endpoint"]).json()["error"] == "invalid_request"
