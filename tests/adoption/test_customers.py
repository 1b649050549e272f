"""A URL for each customer."""

import cProfile
from types import ModuleType

import pytest
from django.core.checks import run_checks
from django.urls import include, path
from django_mcpz.server import MCPServer, public

from mcp_oauth.conf import get_config
from mcp_oauth.connections import revoke_connections
from mcp_oauth.guard import protect
from mcp_oauth.models import AuditEvent, Client, Counter
from mcp_oauth.testing import token_for
from tests.console.conftest import ADMIN
from tests.site.urls import async_echo, echo
from tests.support.http import ISSUER, App, error, ok, query
from tests.support.records import claims_of, command, row_of
from tests.upstream.test_proxy import Backend

BY_HOST, BY_PATH = "https://{tenant}.site.test/mcp", f"{ISSUER}/teams/{{team}}/mcp"
DOCUMENT = "/.well-known/oauth-protected-resource"


@pytest.fixture(autouse=True)
def customers(site, configure, settings):
    settings.ALLOWED_HOSTS = ["*"]
    configure(
        RESOURCES=[BY_HOST, BY_PATH], CAN_AUTHORIZE=lambda params: "initech" not in params.values()
    )


@pytest.fixture
def route(settings):
    def route(*patterns):
        urlconf = ModuleType("urls")
        urlconf.urlpatterns = [path("", include("mcp_oauth.urls")), *patterns]
        settings.ROOT_URLCONF = urlconf

    return route


def check_ids():
    return {each.id.removeprefix("mcp_oauth.") for each in run_checks(tags=["mcp_oauth"])}


def url_of(pattern, name):
    return pattern.format(tenant=name, team=name)


def view_of(url):
    return url if "/teams/" in url else f"{url}/echo"


@pytest.mark.parametrize("pattern", [BY_HOST, BY_PATH])
def test_nothing_crosses(site, app, user, pattern, introspect, django_assert_num_queries):
    acme, globex = url_of(pattern, "acme"), url_of(pattern, "globex")
    challenge = site.http.post(view_of(acme)).headers["WWW-Authenticate"]
    assert ok(site.http.get(challenge.split('"')[1]))["resource"] == acme
    tokens = app.connect(user, resource=f"{acme}/?pasted")
    assert claims_of(tokens)["aud"] == acme
    assert list(ok(site.call(tokens, view_of(acme)))["params"].values()) == ["acme"]
    with django_assert_num_queries(1):
        ok(site.call(tokens, view_of(acme)))

    assert not site.accepts(tokens, view_of(globex))
    assert error(app.refresh(tokens, resource=globex)) == (400, "invalid_grant")
    assert error(app.exchange(app.code(user, resource=acme), resource=globex))[0] == 400
    asked = [
        introspect(tokens, acme),
        introspect(tokens, pattern),
        introspect(tokens, globex),
        introspect(tokens, pattern, resource=globex),
    ]
    assert [ok(each)["active"] for each in asked] == [True, True, False, False]
    assert query(app.visit(user, resource=url_of(pattern, "initech")))["error"] == "access_denied"
    assert claims_of(ok(app.refresh(tokens)))["aud"] == acme
    assert (revoke_connections(resource=globex), revoke_connections(resource=pattern)) == (0, 1)


@pytest.mark.parametrize(
    "url",
    [
        *(None, BY_HOST, BY_PATH, ISSUER, "https://site.test/mcp", "https://a.b.site.test/mcp"),
        *(
            "https://a.site.test.evil.test/mcp",
            "https://evil.test/.site.test/mcp",
            "http://a.site.test/mcp",
        ),
        *("https://a.site.test:444/mcp", "https://-.site.test/mcp", "https://a@b.site.test/mcp"),
        *(
            f"{ISSUER}/teams/{name}/mcp"
            for name in ("", "..", "%2e", "a%2Fb", "a/b", "%7Bteam%7D", "x" * 250)
        ),
    ],
)
def test_no_customer_is_guessed(app, user, url):
    assert query(app.visit(user, resource=url))["error"] == "invalid_target"


def test_a_customers_origin_and_case(app, user):
    assert claims_of(app.connect(user, resource="https://ACME.site.test"))["aud"] == url_of(
        BY_HOST, "acme"
    )
    assert ok(app.site.http.get(f"https://acme.site.test{DOCUMENT}"))["resource"] == url_of(
        BY_HOST, "acme"
    )
    assert app.site.http.get(DOCUMENT).status_code == 404


def test_a_literal_wins(site, app, user, configure):
    www = "https://www.site.test/mcp"
    configure(RESOURCES=[BY_HOST, {"URL": www, "SCOPES": ["admin"]}, BY_PATH, ISSUER])
    seen = ok(site.call(app.connect(user), view_of(www)))
    assert (seen["resource"], seen["params"], seen["scopes"]) == (www, {}, ["admin"])
    at_root = app.connect(user, resource=ISSUER)
    assert site.call(at_root, "/teams/acme/mcp").status_code == 401
    assert site.call(at_root, "/teams/a%20b/mcp").status_code == 421


def test_invented_values_leave_nothing_behind(site):
    for n in range(30):
        assert site.call("x", f"https://n{n}.site.test/mcp/echo").status_code == 401
        assert site.call("x", f"https://n{n}.evil.test/mcp/echo").status_code == 421
    assert (AuditEvent.objects.count(), Counter.objects.count()) == (2, 0)


def test_a_client_with_no_user_needs_the_operators_word(site):
    made = command("mcp_clients", "setup", "--client-credentials", "--json")
    service = App(site, made["client_id"], made["client_secret"])
    ask = {"grant_type": "client_credentials", "resource": url_of(BY_HOST, "acme")}
    assert error(service.post("/oauth/token", **ask)) == (400, "invalid_target")
    Client.objects.update(allowed_resources=[BY_HOST])
    ok(service.post("/oauth/token", **ask))
    assert (
        error(service.post("/oauth/token", grant_type="client_credentials"))[1] == "invalid_target"
    )


def test_behind_the_gateway(site, app, user, configure):
    with Backend() as backend:
        backend.respond = lambda request: (200, {}, {"Mcp-Session-Id": "s"})
        configure(RESOURCES=[{"URL": BY_HOST, "BACKEND": backend.url, "FORWARD_IDENTITY": True}])
        acme, globex = url_of(BY_HOST, "acme"), url_of(BY_HOST, "globex")
        session = site.call(app.connect(user, resource=acme), acme).headers["Mcp-Session-Id"]
        elsewhere = site.call(
            app.connect(user, resource=globex), globex, {"Mcp-Session-Id": session}
        )
    assert elsewhere.status_code == 404
    (seen,) = backend.requests
    assert claims_of({"access_token": seen.headers["X-Identity-Token"]})["params"] == {
        "tenant": "acme"
    }


@pytest.mark.parametrize(
    "resource",
    [
        *(
            "https://{a}/mcp",
            "https://{a}.com/mcp",
            "https://{a}.co.uk/mcp",
            "https://x.{a}.test/mcp",
        ),
        *(
            "https://x{a}.site.test/mcp",
            "https://site.test:{a}/mcp",
            "https://site.test/x{a}",
            "{a}://site.test",
        ),
        *(
            "https://{a}.0.0.1/mcp",
            "https://{a}.site.test/{a}",
            "http://{a}.site.test/mcp",
            "https://site.test/{a.b}",
        ),
        {"URL": BY_HOST, "BACKEND": "http://{tenant}.internal/mcp"},
        {"URL": BY_HOST, "BACKEND": "https://inner.site.test/mcp/", "FORWARD_IDENTITY": True},
    ],
)
def test_placeholders_that_are_refused(configure, resource):
    configure(RESOURCES=[resource])
    assert {each.id for each in run_checks(tags=["mcp_oauth"])} == {"mcp_oauth.E001"}


@pytest.mark.parametrize(
    ("hook", "is_warned_of"),
    [
        (None, True),
        (lambda user, scopes: True, True),
        (lambda **params: True, True),
        (lambda params: True, False),
        (lambda resource, **kwargs: True, False),
    ],
)
def test_a_hook_that_cannot_see_the_customer(configure, hook, is_warned_of):
    configure(RESOURCES=["http://{tenant}.localhost:8000/mcp"], CAN_AUTHORIZE=hook)
    assert ("W010" in check_ids()) == is_warned_of


@pytest.mark.parametrize("where", ["mcp", "teams/<slug:team>/mcp", "teams/<int:team>/mcp/"])
def test_an_unguarded_server_at_a_customers_url(route, where):
    server = MCPServer(name="n", version="1", auth=public)
    route(path(where, protect(server)))
    assert "W018" not in check_ids()
    route(path(where, server))
    assert "W018" in check_ids()


@pytest.mark.parametrize(
    ("other", "is_twice"),
    [("https://SITE.test:443/%74eams/{name}/mcp/", True), (url_of(BY_PATH, "_"), False)],
)
def test_a_pattern_that_is_listed_twice(configure, other, is_twice):
    configure(RESOURCES=[BY_PATH, other])
    assert ("E001" in check_ids()) == is_twice


@pytest.mark.parametrize("view", [echo, async_echo])
def test_a_literals_view_wins_over_a_gateways_pattern(site, user, configure, route, view):
    www, acme = url_of(BY_HOST, "www"), url_of(BY_HOST, "acme")
    route(path("mcp", protect(view, resource=www)))
    with Backend() as backend:
        configure(RESOURCES=[www, {"URL": BY_HOST, "BACKEND": backend.url}])
        at_www, at_acme = (token_for(user, resource=each) for each in (www, acme))
        assert ok(site.call(at_www, www))["resource"] == www
        assert ok(site.call(at_acme, acme)) == {"result": {}}
        assert not site.accepts(at_acme, www) and not site.accepts(at_www, acme)


def test_the_gateway_hands_nothing_on_to_a_view_that_needs_the_csrf_check(site, configure, route):
    route(path("mcp", lambda request: pytest.fail("The view was called.")))
    www = url_of(BY_HOST, "www")
    configure(RESOURCES=[www, {"URL": BY_HOST, "BACKEND": "http://127.0.0.1:1"}])
    assert site.http.post(www).status_code == 404


def test_a_view_for_a_pattern_does_not_serve_a_literals_url(site, configure, route):
    route(path("mcp", protect(echo, resource=BY_HOST)))
    configure(RESOURCES=[BY_HOST, url_of(BY_HOST, "www")])
    statuses = [site.http.post(url_of(BY_HOST, name)).status_code for name in ("acme", "www")]
    assert statuses == [401, 421]


def test_limits_and_aud_follow_a_respelled_pattern(site, app, user, configure, introspect):
    acme, before = url_of(BY_PATH, "acme"), "https://SITE.test/teams/{name}/mcp/"
    configure(RESOURCES=[before])
    Client.objects.update(allowed_resources=[before])
    tokens = app.connect(user, resource=acme)
    assert claims_of(tokens)["aud"] == before.format(name="acme")
    configure(RESOURCES=[BY_PATH])
    assert ok(introspect(tokens, BY_PATH))["aud"] == acme
    assert claims_of(ok(app.refresh(tokens)))["aud"] == acme


def test_admins_filter_finds_a_patterns_own_customers(site, user, superuser, configure):
    acme, www = url_of(BY_HOST, "acme"), url_of(BY_HOST, "www")
    configure(RESOURCES=[BY_HOST, f"{www}/"])
    families = {url: row_of(token_for(user, resource=url)).family_id for url in (acme, www)}
    configure(RESOURCES=[BY_HOST, www])
    for chosen, expected in ((BY_HOST, acme), (www, www)):
        page = site.browser(superuser).get(f"{ADMIN}/tokenfamily/", params={"resource": chosen})
        assert [url for url, pk in families.items() if str(pk) in page.text] == [expected]


def test_a_clients_limits_cost_in_step_with_their_length(configure):
    def calls(count):
        configure(RESOURCES=[*(f"https://big{n}.test/mcp" for n in range(count)), BY_HOST])
        client = Client(allowed_resources=[url_of(BY_HOST, f"c{n}") for n in range(count)])
        stranger = get_config().resource(url_of(BY_HOST, "stranger"))
        with cProfile.Profile() as profile:
            assert not client.may_use(stranger)
        return sum(each.callcount for each in profile.getstats())

    assert calls(200) < 15 * calls(20)
