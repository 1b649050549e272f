"""One rule for the keys of a client, a trusted issuer and a provider."""

from types import SimpleNamespace

import pytest
from django.core.checks import run_checks

from tests.clients.keys import KEY, Key, assertion
from tests.company.idp import id_jag, redeem, trusted
from tests.support.http import App, Site, ok
from tests.support.stub_server import StubServer
from tests.upstream.conftest import answer_to_client

JWKS_URI = "https://app.test/jwks"
NEXT = Key("next")
MANY = {"keys": [*(NEXT.jwks["keys"][0] | {"kid": str(n)} for n in range(40)), *KEY.jwks["keys"]]}


class Publisher(StubServer):
    jwks = None

    def answer(self, request):
        return (200, self.jwks, {}) if self.jwks else (500, "", {})


@pytest.fixture
def publisher():
    with Publisher() as running:
        yield running


@pytest.fixture
def as_client(site, user, fetcher):
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks_uri=JWKS_URI)
    app.code(user)

    def publish(jwks):
        fetcher.documents.clear()
        fetcher.documents.update({JWKS_URI: jwks} if jwks else {})

    def accepts(key):
        return app.revoke("x", **assertion(app, key)).status_code == 200

    return SimpleNamespace(publish=publish, accepts=accepts, fresh=5, stands_in=7 * 1440 + 5)


@pytest.fixture
def as_issuer(app, user, configure, publisher):
    configure(TRUSTED_ISSUERS={"corp": trusted(JWKS=None, JWKS_URI=publisher.url)})
    return SimpleNamespace(
        publish=lambda jwks: setattr(publisher, "jwks", jwks),
        accepts=lambda key: redeem(app, id_jag(app, user, key)).status_code == 200,
        fresh=10,
        stands_in=60,
    )


@pytest.fixture
def as_provider(app, user, provider, use_provider, publisher):
    provider.discovery = {"jwks_uri": publisher.url}
    use_provider(oidc=True)

    def accepts(key):
        provider.signing_key = key
        return "code" in answer_to_client(app, user)

    return SimpleNamespace(
        publish=lambda jwks: setattr(publisher, "jwks", jwks),
        accepts=accepts,
        fresh=60,
        stands_in=1440,
    )


@pytest.fixture(params=["client", "issuer", "provider"])
def party(request, site, advance):
    """With the minutes from a fetch until its copy is stale, and until it is of no use."""
    party = request.getfixturevalue(f"as_{request.param}")
    party.kind = request.param
    party.publish(KEY.jwks)
    return party


def test_only_a_published_key_verifies(party):
    assert [party.accepts(key) for key in (Key("first"), NEXT, KEY)] == [False, False, True]


def test_a_rotation_is_followed(party, advance):
    assert party.accepts(KEY)
    party.publish(NEXT.jwks)
    advance(minutes=1)
    assert [party.accepts(key) for key in (KEY, NEXT, KEY)] == [True, True, False]


def test_each_key_that_may_fit_is_tried(party):
    party.publish({"keys": [key.jwks["keys"][0] | {"kid": None} for key in (NEXT, KEY)]})
    assert party.accepts(KEY)


def test_the_copy_stands_in_for_a_while(party, advance):
    assert party.accepts(KEY)
    party.publish(None)
    advance(minutes=party.stands_in - 1)
    assert party.accepts(KEY)
    advance(minutes=1)
    assert not party.accepts(KEY)


def test_withdrawn_keys_do_not_stand_in(party, advance):
    assert party.accepts(KEY)
    party.publish({"keys": []})
    advance(minutes=party.fresh)
    assert not party.accepts(KEY)
    party.publish(None)
    advance(minutes=1)
    assert not party.accepts(KEY)
    party.publish(KEY.jwks)
    advance(minutes=1)
    assert party.accepts(KEY)


def test_many_keys_are_for_the_operators_choices(party):
    party.publish(MANY)
    assert party.accepts(KEY) is (party.kind != "client")


def test_many_keys_in_the_settings(app, user, configure):
    configure(TRUSTED_ISSUERS={"corp": trusted(JWKS=MANY)})
    assert "mcp_oauth.E006" not in [each.id for each in run_checks()]
    ok(redeem(app, id_jag(app, user, KEY)))


def test_others_cannot_use_up_a_clients_fetches(site, as_client, fetcher, advance):
    as_client.publish(KEY.jwks)
    for _ in range(11):
        made = site.app(token_endpoint_auth_method="private_key_jwt", jwks_uri=JWKS_URI)
        App(Site(address="203.0.113.9"), made.client_id).revoke("x", **assertion(made, NEXT))
    assert len(fetcher.fetched) == 10
    assert as_client.accepts(KEY)
