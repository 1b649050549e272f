"""A sign-in is abandoned, and its client comes back months later."""

import secrets

import pytest

from mcp_oauth.clients import operator, registration
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.models import Client
from mcp_oauth.tokens import reaping
from tests.clients.keys import KEY, assertion
from tests.clients.test_documents import document_app
from tests.company.idp import Device, device_app
from tests.support.http import CALLBACK, App, error, ok
from tests.support.records import command, database_dump


@pytest.fixture
def months_later(advance):
    def months_later():
        advance(days=200)
        command("reap_tokens")

    return months_later


@pytest.mark.parametrize("method", ["none", "client_secret_basic", "client_secret_post"])
def test_it_comes_back_from_its_id(site, user, months_later, method):
    metadata = {"client_name": "Claude Code (my-server)", "token_endpoint_auth_method": method}
    app = site.app(redirect_uris=["http://localhost:53682/callback"], **metadata)
    months_later()
    assert not Client.objects.exists()
    code = app.code(user)
    if app.secret:
        assert error(app.exchange(code, client_secret="wrong")) == (401, "invalid_client")
        assert app.secret not in database_dump()
    assert site.accepts(app.exchange(code).json())
    assert Client.objects.get().name == metadata["client_name"]


def test_a_device_too(site, configure, months_later):
    configure(DEVICE_FLOW=True)
    app = device_app(site)
    months_later()
    Device(app)
    assert DEVICE_CODE in Client.objects.get().grant_types


@pytest.mark.parametrize("obstacle", ["altered", "removed", "closed", "too many"])
def test_what_does_not_come_back(site, app, user, configure, months_later, obstacle):
    if obstacle == "removed":
        command("mcp_clients", "remove", app.client_id)
    months_later()
    configure(DYNAMIC_REGISTRATION=obstacle != "closed", REGISTRATIONS_PER_HOUR=1)
    if obstacle == "too many":
        site.app()
    if obstacle == "altered":
        app = App(site, app.client_id[:12] + app.client_id[13:])
    assert app.visit(user).status_code in (400, 429)
    assert app.revoke("any").status_code in (401, 429)
    assert not Client.objects.filter(client_id=app.client_id).exists()


def test_a_deletion_while_it_comes_back_holds(app, months_later, monkeypatch):
    months_later()
    count = registration._count

    def meanwhile(address):
        monkeypatch.setattr(registration, "_count", count)
        assert registration.restore(app.client_id, address)  # As a second request would.
        command("mcp_clients", "remove", app.client_id)

    monkeypatch.setattr(registration, "_count", meanwhile)
    assert error(app.revoke("any")) == (401, "invalid_client")
    assert not Client.objects.exists()


def test_those_that_do_not_fit_are_kept_within_bounds(site, user, months_later, monkeypatch):
    monkeypatch.setattr(reaping, "MOST_UNSEALED", 2)
    apps = [site.app(redirect_uris=[f"{CALLBACK}/{secrets.token_hex(200)}"]) for _ in range(3)]
    months_later()
    assert [each.visit(user).status_code for each in apps] == [400, 200, 200]
    months_later()
    assert not Client.objects.exists()


def test_a_probe_for_json_is_told_to_register_again(site, app):
    def probe(app, **params):
        return site.http.get(app.authorize_url(**params), headers={"Accept": "application/json"})

    assert error(probe(App(site, "gone"))) == (400, "invalid_client")
    assert error(probe(app, redirect_uri=f"{CALLBACK}/moved")) == (400, "invalid_client")
    assert probe(app).status_code == 302


def test_an_operators_change_is_not_reaped_away(site, user, months_later):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    operator.rotate_secret(Client.objects.get())
    months_later()
    assert error(app.exchange(app.code(user))) == (401, "invalid_client")


def test_a_limit_keeps_a_registration_with_keys_and_vouches_for_nothing(site, months_later):
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
    client, stored = Client.objects.get(), Client.objects.get()
    client.allowed_scopes = ["read"]
    operator.save(client, stored)
    months_later()
    months_later()
    assert Client.objects.get().allowed_scopes == ["read"]
    statuses = [app.revoke("any", **assertion(app)).status_code for _ in range(21)]
    assert statuses == [200] * 20 + [429]


def test_an_operators_limit_on_a_document_is_not_reaped_away(site, user, fetcher, advance):
    app = document_app(site, fetcher)
    app.visit(user)
    client, stored = Client.objects.get(), Client.objects.get()
    client.allowed_scopes = ["read"]
    operator.save(client, stored)
    advance(days=8)
    command("reap_tokens")
    assert app.connect(user, scope="read write")["scope"] == "read"


def test_an_untouched_document_is_reaped(site, user, fetcher, months_later):
    document_app(site, fetcher).visit(user)
    assert Client.objects.exists()
    months_later()
    assert not Client.objects.exists()


class DottedIds:
    def hash(self):
        return f"{secrets.token_hex(8)}.apps.example"


def test_a_hosts_generated_id_does_not_pass_for_sealed(site, settings, months_later):
    settings.OAUTH2_PROVIDER = {"CLIENT_ID_GENERATOR_CLASS": f"{__name__}.DottedIds"}
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
    months_later()
    ok(app.revoke("any", **assertion(app)))
