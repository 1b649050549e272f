import pytest

from mcp_oauth.models import AuditEvent
from tests.support.http import App, Site, error, ok

pytestmark = pytest.mark.usefixtures("advance")


def at(address, app):
    return App(Site(address=address), app.client_id, app.secret)


@pytest.mark.parametrize("path", ["/oauth/token", "/oauth/revoke", "/oauth/introspect"])
def test_five_wrong_secrets_start_a_cooldown(site, user, advance, path):
    app = site.app(token_endpoint_auth_method="client_secret_post")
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
