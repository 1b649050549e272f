"""Our routes in a host that has namespaces, URLconfs and documents of its own."""

import gc
import weakref
from contextvars import copy_context

import jwt
import pytest
from django.http import HttpResponse, JsonResponse
from django.urls import clear_url_caches, get_resolver, include, path, re_path, reverse

from mcp_oauth import urls
from mcp_oauth.conf import get_config
from mcp_oauth.guard import protect
from tests.core.test_checks import messages
from tests.site.urls import echo
from tests.support.hosting import REROUTING, urlconf
from tests.support.http import ISSUER, Site, ok

SERVER = "/.well-known/oauth-authorization-server"
JWKS, OPENID = "/.well-known/jwks.json", "/.well-known/openid-configuration"
OURS = path("", include("mcp_oauth.urls"))


def anything(request, **captured):
    return HttpResponse("a page")


def document(request):
    return JsonResponse({"whose": "host"})


THE_REST = [re_path(r"^(?:mcp|other)(?:/echo)?$", protect(echo)), path("accounts/login/", anything)]
INCLUSIONS = {
    "plugin": path("", include(([path("", include(([OURS], "name")))], "plugins"))),
    "renamed": path("", include("mcp_oauth.urls", namespace="sign_in")),
    "none": path("", include(urls.urlpatterns)),
    "a plugin's own": path("", include((urls.urlpatterns, "plugin"))),
}


@pytest.mark.parametrize("inclusion", INCLUSIONS.values(), ids=INCLUSIONS)
def test_any_namespace(site, settings, user, inclusion):
    namesake = path("api/token", anything, name="token")
    settings.ROOT_URLCONF = urlconf(namesake, inclusion, namesake, *THE_REST)
    assert messages() == ""
    assert ok(site.http.get(SERVER))["token_endpoint"] == f"{ISSUER}/oauth/token"
    assert site.accepts(site.app().connect(user))


@pytest.mark.parametrize("inclusion", [OURS, INCLUSIONS["plugin"]], ids=["plain", "plugin"])
def test_requests_leave_nothing_in_the_workers_thread(site, settings, user, with_openid, inclusion):
    settings.ROOT_URLCONF = urlconf(inclusion, *THE_REST)

    def variables_after_a_visit():
        for address in (SERVER, JWKS, OPENID):
            ok(site.http.get(address))
        assert not site.accepts("unknown")
        app = site.app()
        assert site.accepts(ok(app.refresh(app.connect(user))))
        return len(copy_context())

    assert variables_after_a_visit() == variables_after_a_visit()


def test_a_resolver_that_django_drops_is_not_kept(site):
    ok(site.http.get(JWKS))
    resolver = weakref.ref(get_resolver())
    clear_url_caches()  # As django-tenants' subfolder middleware does at each request.
    gc.collect()
    assert resolver() is None


def test_a_namespace_under_both_kinds_of_prefix(site, settings):
    plugin = path("plugins/", include(([path("sign in/", include("mcp_oauth.urls"))], "plugins")))
    settings.ROOT_URLCONF = urlconf(plugin, *urls.well_known)
    server = ok(Site(script_name="/app").http.get(SERVER))
    assert server["token_endpoint"] == f"{ISSUER}/app/plugins/sign%20in/oauth/token"


@pytest.fixture
def reroute(settings):
    def reroute(root, per_request):
        settings.ROOT_URLCONF, settings.REQUEST_URLCONF = urlconf(*root), urlconf(*per_request)
        settings.MIDDLEWARE = [REROUTING, *settings.MIDDLEWARE]

    return reroute


@pytest.mark.parametrize("inclusion", [OURS, INCLUSIONS["plugin"]])
def test_routes_in_the_requests_urlconf_alone(site, user, reroute, inclusion):
    reroute([], [inclusion, *THE_REST])
    assert "W025" in messages()
    assert REROUTING in messages()
    assert "mcp_oauth.E" not in messages()
    assert ok(site.http.get(SERVER))["token_endpoint"] == f"{ISSUER}/oauth/token"
    assert site.accepts(site.app().connect(user))


def test_a_urlconf_with_the_documents_alone(site, reroute):
    reroute([INCLUSIONS["plugin"]], urls.well_known)
    assert ok(site.http.get(SERVER))["token_endpoint"] == f"{ISSUER}/oauth/token"


@pytest.fixture
def with_openid(configure):
    configure(OPENID_CLAIMS=lambda user: {})


@pytest.mark.parametrize("end", ["", "/"])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("inclusion", [OURS, INCLUSIONS["plugin"]])
def test_the_hosts_own_documents(site, settings, user, with_openid, inclusion, order, end):
    own = [path(f"{name}{end}", document) for name in ("jwks.json", "openid-configuration")]
    both = [inclusion, path(".well-known/", include(own))]
    settings.ROOT_URLCONF = urlconf(*both[::order], *THE_REST)
    assert messages() == ""
    for each in (JWKS, OPENID):
        assert ok(site.http.get(each, follow_redirects=True)) == {"whose": "host"}
    token = site.app().connect(user)["access_token"]
    keys = jwt.PyJWKSet.from_dict(ok(site.http.get(ok(site.http.get(SERVER))["jwks_uri"])))
    key = keys[jwt.get_unverified_header(token)["kid"]]
    assert jwt.decode(token, key, audience=f"{ISSUER}/mcp")["iss"] == ISSUER


@pytest.mark.parametrize("regex", [r"", r"^(?P<page>.*)/$", r"^\.well-known/(?P<name>.+)\.json$"])
def test_a_catch_all_is_no_document(site, settings, with_openid, regex):
    settings.ROOT_URLCONF = urlconf(OURS, *THE_REST, re_path(regex, anything))
    assert (
        ok(site.http.get(OPENID))["jwks_uri"] == ISSUER + JWKS == ISSUER + reverse("mcp_oauth:jwks")
    )
    assert "keys" in ok(site.http.get(JWKS))
    assert "keys" not in site.http.get("/oauth/mcp-jwks.json").text
    settings.ROOT_URLCONF = urlconf(re_path(regex, anything), OURS, *THE_REST)
    assert get_config().endpoint("jwks") == ISSUER + JWKS
    assert "W016" in messages()


def test_under_a_prefix_only_the_root_is_the_hosts(site, settings, configure, with_openid):
    configure(ISSUER=f"{ISSUER}/auth")
    own = [path(each[1:], document) for each in (JWKS, OPENID)]
    settings.ROOT_URLCONF = urlconf(path("auth/", include(urls)), *urls.well_known, *own)
    assert ok(site.http.get(OPENID)) == {"whose": "host"}
    for each in (f"/auth{OPENID}", f"{OPENID}/auth"):
        assert ok(site.http.get(each))["jwks_uri"] == f"{ISSUER}/auth{JWKS}"
    assert "keys" in ok(site.http.get(f"/auth{JWKS}"))


def test_the_toolkits_routes_take_nothing_while_they_are_off(site, settings, configure):
    configure(OPENID_CLAIMS=dict)
    settings.ROOT_URLCONF = urlconf(OURS, path("", include("oauth2_provider.urls")))
    assert ok(site.http.get(OPENID))["jwks_uri"] == ISSUER + JWKS
    assert ok(site.http.get(JWKS))["keys"]
