import pytest
from django.contrib.auth.hashers import make_password
from django.db import connection
from django.test.utils import CaptureQueriesContext

from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.models import AuditEvent, Client, Counter
from tests.clients.keys import DOCUMENT, KEY, assertion, document_app
from tests.company.idp import Device, device_app, trusted
from tests.support.http import App, Site, error, ok

pytestmark = pytest.mark.usefixtures("advance")


def at(address, app):
    return App(Site(address=address), app.client_id, app.secret)


def with_a_chosen_secret(site):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    Client.objects.update(client_secret=make_password("chosen"))
    return App(site, app.client_id, "chosen")


@pytest.mark.parametrize("path", ["/oauth/token", "/oauth/revoke", "/oauth/introspect"])
def test_five_wrong_secrets_start_a_cooldown(site, user, advance, path):
    app = with_a_chosen_secret(site)
    tokens = app.connect(user)
    for _ in range(5):
        advance(seconds=50)
        wrong = app.post(path, client_secret="wrong", grant_type="refresh_token", token="x")
        assert wrong.status_code == 401
    response = app.refresh(tokens)
    assert (response.status_code, response.headers["Retry-After"]) == (429, "300")
    tokens = ok(at("203.0.113.9", app).refresh(tokens))
    advance(seconds=299)
    assert app.refresh(tokens).headers["Retry-After"] == "1"
    advance(seconds=1)
    ok(app.refresh(tokens))


@pytest.mark.parametrize("sent", [None, "stale"])
def test_nothing_shuts_out_a_generated_secret(site, user, sent):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens, other = app.connect(user), App(site, app.client_id, sent)
    assert [other.refresh("x").status_code for _ in range(6)] == [401] * 5 + [429]
    ok(app.refresh(tokens))


def test_no_secret_is_no_guess(site, user):
    app = with_a_chosen_secret(site)
    for _ in range(5):
        App(site, app.client_id).refresh("x")
    ok(app.refresh(app.connect(user)))


@pytest.mark.parametrize("method", ["none", "client_secret_post"])
def test_a_valid_grant_succeeds_in_a_cooldown(site, user, advance, method):
    app = site.app(token_endpoint_auth_method=method)
    assert [app.refresh("dead").status_code for _ in range(7)] == [400] * 5 + [429] * 2
    ok(app.refresh(app.connect(user)))
    assert site.app().refresh("dead").status_code == 400
    assert at("203.0.113.9", app).refresh("dead").status_code == 400
    advance(seconds=300)
    assert error(app.refresh("dead")) == (400, "invalid_grant")


def test_a_dead_token_is_still_told_so_in_a_cooldown(site, app, tokens):
    new = ok(app.refresh(tokens))
    for _ in range(5):
        app.refresh("dead")
    assert error(app.refresh(tokens)) == error(app.refresh(new)) == (400, "invalid_grant")
    assert not site.accepts(new)


@pytest.mark.parametrize(
    "made_up", ["id", "https://refused.test/", "https://publisher.test/", "https://invalid.test/"]
)
def test_made_up_ids_stop_adding_rows(site, configure, fetcher, made_up):
    configure(DEVICE_FLOW=True, TRUSTED_ISSUERS={"corp": trusted()})
    configure(METADATA_DOCUMENT_HOSTS=["publisher.test", "invalid.test"])

    def rows_after(numbers):
        for number in numbers:
            app = App(site, f"{made_up}{number}")
            if "invalid" in made_up:
                fetcher.documents[app.client_id] = {}
            if number % 2:
                app.post("/oauth/device_authorization")
            else:
                app.post("/oauth/token", grant_type=JWT_BEARER, assertion="x")
        return [model.objects.count() for model in (Counter, AuditEvent, Client)]

    assert rows_after(range(32)) == rows_after(range(32, 38))


def test_a_strangers_assertions_stop_adding_rows(site, user):
    app = site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
    first = assertion(app)
    assert [app.revoke("x", **first).status_code for _ in range(3)] == [200, 401, 401]
    statuses = [app.revoke("x", **assertion(app)).status_code for _ in range(20)]
    assert statuses == [200] * 19 + [429]
    rows = Counter.objects.count()
    app.revoke("x", **assertion(app))
    assert Counter.objects.count() == rows
    ok(app.exchange(app.code(user), **assertion(app)))


def test_a_device_that_signs_its_polls_may_wait(site, configure, advance):
    configure(DEVICE_FLOW=True)
    signs = {"token_endpoint_auth_method": "private_key_jwt", "jwks": KEY.jwks}
    app = site.app(grant_types=[DEVICE_CODE], **signs)
    device = Device(app, **assertion(app))
    for _ in range(22):
        advance(seconds=5)
        assert error(device.poll(**assertion(app))) == (400, "authorization_pending")


def test_strangers_cannot_cut_off_a_waiting_device(site, configure, fetcher, advance):
    configure(DEVICE_FLOW=True)
    device = Device(document_app(site, fetcher, grant_types=[DEVICE_CODE]))
    for number in range(20):
        App(site, f"{DOCUMENT}{number}").post("/oauth/device_authorization")
    advance(seconds=fetcher.max_age)
    assert error(device.poll()) == (400, "authorization_pending")


def test_a_poll_reads_its_client_once(site, configure):
    configure(DEVICE_FLOW=True)
    device = Device(device_app(site))
    with CaptureQueriesContext(connection) as queries:
        device.poll()
    assert sum(Client._meta.db_table in each["sql"] for each in queries) == 1


def test_registration(site, configure, advance):
    assert all(site.register().status_code == 201 for _ in range(120))
    configure(REGISTRATIONS_PER_HOUR=121)
    assert [site.register().status_code for _ in range(2)] == [201, 429]
    assert Site(address="203.0.113.9").register().status_code == 201
    advance(hours=1)
    assert site.register().status_code == 201


@pytest.mark.parametrize(
    ("peer", "forwarded", "counted"),
    [
        ("203.0.113.1", "198.51.100.1", "203.0.113.1"),
        ("10.0.0.1", "198.51.100.1", "198.51.100.1"),
        ("10.0.0.1", "192.0.2.66, 198.51.100.1:443, 10.0.0.2", "198.51.100.1"),
        ("10.0.0.1", "192.0.2.66, nonsense", "10.0.0.1"),
        ("::ffff:10.0.0.1", "[2001:db8::1:2]:443", "2001:db8::/64"),
    ],
)
def test_forwarded_addresses_count_only_from_our_proxies(site, configure, peer, forwarded, counted):
    configure(TRUSTED_PROXIES=["10.0.0.0/8"])
    Site(address=peer).call("unknown", headers={"X-Forwarded-For": forwarded})
    assert AuditEvent.objects.get().address == counted
