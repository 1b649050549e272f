import pytest
from django.urls import include, path

from mcp_oauth.urls import well_known
from tests.support.http import ISSUER, ok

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
    for suffix in ("", "/", "/mcp", "/mcp/"):
        assert ok(site.http.get(RESOURCE + suffix))["resource"] == f"{ISSUER}/mcp"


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
