"""The jwt-bearer grant, for a company's employees and for workloads."""

import time

import jwt
import pytest
from django.core.checks import run_checks

from mcp_oauth.conf.types import JWT_BEARER
from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuditEvent, Client, Ending, TokenFamily
from mcp_oauth.tokens.revocation import revoke_families
from tests.clients.keys import Key, document_app
from tests.company.idp import IDP, IDP_KEY, claims_for, id_jag, redeem, trusted
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, error, ok
from tests.support.records import claims_of, command, database_dump, last_refusal
from tests.support.stub_server import StubServer

METADATA = "/.well-known/oauth-authorization-server"
MCP, OTHER = f"{ISSUER}/mcp", f"{ISSUER}/other"


@pytest.fixture(autouse=True)
def trust(site, configure):
    def trust(**changes):
        configure(TRUSTED_ISSUERS={"corp": trusted(**changes)})

    trust()
    return trust


def refusal(response):
    assert error(response) == (400, "invalid_grant")
    return last_refusal()


def test_it_is_served_and_advertised_only_when_on(site, app, user, configure):
    document = ok(site.http.get(METADATA))
    assert JWT_BEARER in document["grant_types_supported"]
    profiles = document["authorization_grant_profiles_supported"]
    assert profiles == ["urn:ietf:params:oauth:grant-profile:id-jag"]
    listed = ["authorization_code", "refresh_token", JWT_BEARER]
    assert site.register(grant_types=listed).json()["grant_types"] == listed
    assert site.register(grant_types=[JWT_BEARER], redirect_uris=None).status_code == 201

    configure(TRUSTED_ISSUERS={})
    assert "jwt-bearer" not in site.http.get(METADATA).text
    assert "id-jag" not in site.http.get(METADATA).text
    assert error(redeem(app, id_jag(app, user))) == (400, "unsupported_grant_type")


def test_repeated_grants_make_one_ordinary_family(site, app, user, superuser, advance):
    assertion = id_jag(app, user, resource=MCP, scope="read")
    first, again = ok(redeem(app, assertion)), ok(redeem(app, assertion))
    more = ok(redeem(app, id_jag(app, user, scope="write")))
    assert (first["resource"], first["scope"], more["scope"]) == (MCP, "read", "write")
    assert "refresh_token" not in first
    assert ok(site.call(again))["user"] == user.username
    assert not site.accepts(first, "/other/echo")
    family = TokenFamily.objects.get()
    assert family.scopes == ["read", "write"]
    assert AuditEvent.objects.get(kind="issue").count == 3
    page = site.browser(superuser).get(f"/admin/mcp_oauth/tokenfamily/{family.pk}/change/")
    assert "A trusted issuer vouched" in page.text
    assert "Test app" in site.browser(user).get("/oauth/connections").text
    assert assertion.rpartition(".")[2] not in database_dump()

    advance(days=8)
    command("reap_tokens")
    assert not TokenFamily.objects.exists()
    assert site.accepts(ok(redeem(app, id_jag(app, user))))


@pytest.mark.parametrize("skew", [0, 20])
def test_only_a_newer_assertion_undoes_a_revocation(site, app, user, advance, skew):
    def issued():
        return id_jag(app, user, iat=int(time.time()) + skew)

    older = issued()
    advance(seconds=1)
    used = [issued(), issued()]
    tokens = [ok(redeem(app, each)) for each in used]
    revoke_families(TokenFamily.objects.all(), Ending.OPERATOR)
    assert not any(map(site.accepts, tokens))
    for each in (older, *used):
        for resource in (MCP, OTHER):
            assert refusal(redeem(app, each, resource=resource)) == "assertion_outdated"
    assert not TokenFamily.objects.live().exists()
    assert site.accepts(ok(redeem(app, issued())))
    assert refusal(redeem(app, older)) == "assertion_outdated"


def test_revoking_a_user_outdates_an_assertion_that_was_never_used(app, user, advance):
    unused = id_jag(app, user)
    advance(seconds=1)
    revoke_connections(user=user)
    assert refusal(redeem(app, unused)) == "assertion_outdated"
    assert ok(redeem(app, id_jag(app, user)))


def test_unknown_employees_bring_no_cooldown(app, user):
    for _ in range(7):
        assert refusal(redeem(app, id_jag(app, user, sub="newcomer"))) == "unknown_subject"


FAULTS = {
    "typ": {"typ": "JWT"},
    "key": {"key": Key("idp")},
    "kid": {"key": Key("unknown")},
    "audience": {"aud": "https://elsewhere.test"},
    "resource as audience": {"aud": MCP},
    "audiences": {"aud": [ISSUER, "https://elsewhere.test"]},
    "client": {"client_id": "another"},
    "expired": {"iat": 1000, "exp": 1300},
    "early": {"iat": 2**40, "exp": 2**40 + 300},
    "long": {"exp": 2**40},
    "cnf": {"cnf": {"jkt": "x"}},
    "details": {"authorization_details": [{"type": "payment"}]},
    "empty subject": {"sub": ""},
    "odd scope": {"scope": 1},
    **{f"no {name}": {name: None} for name in ("sub", "aud", "client_id", "jti", "iat", "exp")},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_assertion_is_refused(app, user, fault):
    response = redeem(app, id_jag(app, user, **FAULTS[fault]))
    assert refusal(response) == "identity_assertion_invalid"
    assert not TokenFamily.objects.exists()


@pytest.mark.parametrize(("secret", "algorithm"), [(None, "none"), ("s" * 40, "HS256")])
def test_only_an_asymmetric_signature_counts(app, user, secret, algorithm):
    forged = jwt.encode(claims_for(app, user), secret, algorithm, {"typ": "oauth-id-jag+jwt"})
    assert refusal(redeem(app, forged)) == "identity_assertion_invalid"


def test_an_issuer_speaks_only_for_its_own_people(app, user, tokens, configure):
    other_key, asked = Key("idp"), []
    other = trusted(
        ISSUER="https://other.test", JWKS=other_key.jwks, USER=lambda issuer: asked.append(issuer)
    )
    configure(TRUSTED_ISSUERS={"corp": trusted(), "other": other})
    assert refusal(redeem(app, id_jag(app, user, other_key))) == "identity_assertion_invalid"
    own = id_jag(app, user, other_key, iss="https://other.test", email=user.email)
    assert refusal(redeem(app, own)) == "unknown_subject"
    assert asked == ["https://other.test"]
    assert refusal(redeem(app, id_jag(app, user, iss=f"{IDP}/"))) == "issuer_not_trusted"
    assert refusal(redeem(app, tokens["access_token"])) == "issuer_not_trusted"


@pytest.mark.parametrize(
    ("limits", "claims", "form", "granted"),
    [
        ({}, {}, {}, (MCP, "read")),
        ({}, {}, {"resource": OTHER, "scope": "offline_access"}, (OTHER, "read")),
        ({}, {"resource": ["https://far.test/mcp", OTHER]}, {}, (OTHER, "read")),
        ({}, {"scope": "read write"}, {"scope": "write admin"}, (MCP, "write")),
        ({"SCOPES": ["write"]}, {"scope": "write admin"}, {}, (MCP, "write")),
        ({"SCOPES": ["write"], "RESOURCES": [OTHER]}, {}, {}, (OTHER, "write")),
        ({}, {}, {"scope": "admin"}, None),
        ({}, {"scope": ""}, {}, None),
        ({}, {"scope": "read"}, {"scope": "write"}, None),
        ({}, {"resource": MCP}, {"resource": OTHER}, None),
        ({}, {"resource": "https://far.test/mcp"}, {}, None),
        ({}, {"resource": [MCP, OTHER]}, {}, None),
        ({"RESOURCES": [OTHER]}, {"resource": MCP}, {}, None),
        ({"CLIENTS": ["another"]}, {}, {}, None),
    ],
    ids=range(14),
)
def test_the_token_keeps_within_every_limit(app, user, trust, limits, claims, form, granted):
    trust(**limits)
    response = redeem(app, id_jag(app, user, **claims), **form)
    if granted:
        assert (claims_of(ok(response))["aud"], response.json()["scope"]) == granted
    else:
        assert refusal(response) == "beyond_assertion"


def test_the_clients_own_limits_hold(app, user):
    Client.objects.update(allowed_resources=[MCP], allowed_scopes=["write"])
    assert ok(redeem(app, id_jag(app, user, scope="read write")))["scope"] == "write"
    beyond = id_jag(app, user, scope="write", resource=OTHER)
    assert refusal(redeem(app, beyond)) == "beyond_assertion"


def test_a_resource_with_a_provider_needs_a_person(app, user, use_provider):
    assert refusal(redeem(app, id_jag(app, user))) == "beyond_assertion"


def test_the_site_has_the_last_word(app, user, trust, configure):
    configure(CAN_AUTHORIZE=lambda scopes: "admin" not in scopes)
    assert ok(redeem(app, id_jag(app, user, scope="admin read")))["scope"] == "read"
    assert refusal(redeem(app, id_jag(app, user, scope="admin"))) == "subject_not_permitted"
    assert refusal(redeem(app, id_jag(app, UserFactory(is_active=False)))) == "user_inactive"
    for not_a_user in (True, UserFactory.build()):
        trust(USER=lambda found=not_a_user: found)
        assert refusal(redeem(app, id_jag(app, user))) == "unknown_subject"
    trust(USER=lambda: 1 / 0)
    assert error(redeem(app, id_jag(app, user))) == (503, "temporarily_unavailable")


def test_each_kind_of_client(site, user, fetcher):
    never_seen = document_app(site, fetcher, grant_types=["authorization_code", JWT_BEARER])
    assert site.accepts(ok(redeem(never_seen, id_jag(never_seen, user))))
    Client.objects.update(grant_types=["authorization_code", "refresh_token"])  # As 0.1 stored it.
    assert site.accepts(ok(redeem(never_seen, id_jag(never_seen, user))))

    app = site.app(token_endpoint_auth_method="client_secret_post")
    assert error(redeem(app, id_jag(app, user), client_secret=None)) == (401, "invalid_client")
    assert error(redeem(App(site, None), id_jag(app, user))) == (400, "invalid_request")
    assert site.accepts(ok(redeem(app, id_jag(app, user))))


def test_a_workload_needs_no_client(site, user, trust):
    trust(KIND="workload")
    nobody = App(site, None)

    def platforms(**changes):
        shape = {"typ": None, "jti": None, "aud": ["kubernetes", ISSUER], "scope": "admin"}
        return id_jag(nobody, user, **shape | {"exp": int(time.time()) + 3607} | changes)

    tokens = ok(redeem(nobody, platforms()))
    seen = ok(site.call(tokens))
    assert (seen["client_id"], seen["scopes"]) == ("workload:corp", ["read"])
    assert "id-jag" not in site.http.get(METADATA).text
    assert refusal(redeem(nobody, platforms(sub="repo:stranger/x"))) == "unknown_subject"
    for fault in ({"typ": "at+jwt"}, {"aud": "kubernetes"}, {"exp": 2**40}):
        assert refusal(redeem(nobody, platforms(**fault))) == "identity_assertion_invalid"
    assert refusal(redeem(nobody, platforms(iss="https://far.test"))) == "issuer_not_trusted"
    assert claims_of(ok(redeem(site.app(), platforms())))["client_id"] == "workload:corp"
    Client.objects.update(disabled=True)
    assert error(redeem(site.app(), platforms())) == (401, "invalid_client")
    assert error(redeem(nobody, platforms())) == (401, "invalid_client")
    assert not site.accepts(tokens)


@pytest.mark.parametrize(("seconds", "status"), [(86400, 200), (25 * 3600 - 299, 400)])
def test_azure_dates_a_days_token_five_minutes_back(site, user, trust, seconds, status):
    trust(KIND="workload")
    nobody, now = App(site, None), int(time.time())
    token = id_jag(nobody, user, typ="JWT", iat=now - 300, nbf=now - 300, exp=now + seconds)
    assert redeem(nobody, token).status_code == status


def test_a_tenant_reaches_the_sites_function(app, user, trust):
    trust(USER=lambda claims: user if claims.get("tenant") == "acme" else None)
    assert ok(redeem(app, id_jag(app, user, tenant="acme")))
    assert refusal(redeem(app, id_jag(app, user, tenant="other"))) == "unknown_subject"


class Publisher(StubServer):
    jwks, status, fetches, named = IDP_KEY.jwks, 200, 0, None
    discovery = "/.well-known/openid-configuration"

    def answer(self, request):
        if request.path == self.discovery:
            return 200, {"issuer": self.named or self.url, "jwks_uri": f"{self.url}/keys"}, {}
        self.fetches += 1
        return self.status if request.path == "/keys" else 404, self.jwks, {"Location": "/keys"}


@pytest.fixture
def publisher(trust):
    with Publisher() as running:
        trust(ISSUER=running.url, JWKS=None)
        yield running


def test_keys_are_fetched_sparingly_and_follow_a_rotation(app, user, publisher, advance):
    def status(key):
        return redeem(app, id_jag(app, user, key, iss=publisher.url)).status_code

    new = Key("new")
    assert [status(IDP_KEY), status(IDP_KEY), status(new), publisher.fetches] == [200, 200, 400, 1]
    publisher.jwks = new.jwks
    advance(seconds=10)
    assert [status(new), status(IDP_KEY), publisher.fetches] == [200, 400, 2]
    publisher.status = 500
    advance(minutes=59)
    assert status(new) == 200
    advance(minutes=2)
    assert (status(new), last_refusal()) == (503, "issuer_unavailable")


@pytest.mark.parametrize(
    ("habit", "status"),
    [
        ({"discovery": "/.well-known/oauth-authorization-server"}, 200),
        ({"status": 302}, 503),
        ({"named": "https://far.test"}, 503),
        ({"jwks": "<html>"}, 503),
        ({"jwks": {"keys": []}}, 503),
        ({"jwks": IDP_KEY.jwks | {"padding": "x" * 300_000}}, 503),
    ],
    ids=range(6),
)
def test_keys_that_cannot_be_had_are_an_outage(app, user, publisher, habit, status):
    vars(publisher).update(habit)
    assert redeem(app, id_jag(app, user, iss=publisher.url)).status_code == status


def test_an_issuer_with_21_keys(app, user, publisher):
    others = [Key(f"k{n}").jwks["keys"][0] for n in range(20)]
    publisher.jwks = {"keys": [*others, *IDP_KEY.jwks["keys"]]}
    assert ok(redeem(app, id_jag(app, user, iss=publisher.url)))


@pytest.mark.parametrize("status", [401, 403])
def test_a_cluster_that_wants_a_token_for_discovery(app, user, publisher, status):
    publisher.answer = lambda request: (status if "openid" in request.path else 404, "", {})
    assert redeem(app, id_jag(app, user, iss=publisher.url)).status_code == 503
    assert "give the keys in JWKS" in AuditEvent.objects.get(kind="refusal").detail


@pytest.mark.parametrize(
    "mistake",
    [
        {"ISSUER": ISSUER},
        {"ISSUER": "http://idp.test"},
        {"USER": None},
        {"KIND": "robot"},
        {"JWKS_URI": "https://idp.test/keys"},
        {"JWKS": {"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}},
        {"CLIENTS": []},
        {"RESOURCES": ["https://far.test/mcp"]},
        {"SCOPES": ["unknown"]},
        {"SCOPE": ["read"]},
    ],
    ids=str,
)
def test_a_mistake_in_the_settings_is_named(plain_urls, trust, mistake):
    assert not run_checks(tags=["mcp_oauth"])
    trust(**mistake)
    (found,) = run_checks(tags=["mcp_oauth"])
    assert found.is_serious()
    assert "corp" in found.msg
