import pytest
from django.core.management import CommandError

from mcp_oauth.models import Client
from tests.support.http import CALLBACK, ISSUER, App, error, ok
from tests.support.records import claims_of, command, database_dump


def made(site, *options):
    client = command("mcp_clients", "setup", *options, "--json")
    return App(site, client["client_id"], client.get("client_secret"))


def api_key(user, *options):
    return command(
        "mcp_api_keys", "create", "--name=CI", "--user", user.username, *options, "--json"
    )


def test_mcp_clients(site, user):
    app = made(site, "--client-id", "mine", "--name", "Mine", "--redirect-uri", CALLBACK)
    tokens = app.connect(user)
    assert made(site, "--client-id", "mine", "--name", "Renamed").secret is None
    tokens = ok(app.refresh(tokens))
    assert [each["name"] for each in command("mcp_clients", "--json", "list")] == ["Renamed"]
    assert made(site, "--client-id", "mine", "--rotate-secret").secret != app.secret
    assert app.refresh(tokens).status_code == 401
    status = command("mcp_clients", "status", "mine", "--json")
    assert (status["connections"], status["last_refusal"][:12]) == (1, "wrong_secret")
    assert "connections   1" in command("mcp_clients", "status")
    command("mcp_clients", "remove", "--client-id", "mine")
    assert not site.accepts(tokens)
    assert command("mcp_clients", "list") == "None.\n"


def test_setup_with_no_options(site, user):
    assert site.accepts(made(site).connect(user, redirect_uri="http://localhost:9/callback"))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["setup", "--redirect-uri", "http://app.test/"], "Use https"),
        (["setup", "--client-id", "x" * 256], "up to 255"),
        (["setup", "--name", "\x1b[2J"], "control character"),
        (["setup", "--resource", "https://no.test"], "not one of RESOURCES"),
        (["setup", "--public", "--client-credentials"], "needs a secret"),
        (["setup", "--public", "--rotate-secret"], "Give one of"),
        (["setup", "--secret-env", "NOT_SET"], "NOT_SET"),
        (["setup", "--user", "nobody"], "no user"),
        (["remove"], "Name a client"),
        (["status", "nope"], "no client"),
    ],
)
def test_bad_arguments(site, words, expected):
    with pytest.raises(CommandError, match=expected):
        command("mcp_clients", *words)
    assert not Client.objects.exists()


def test_a_chosen_secret_uses_the_password_hasher(site, monkeypatch):
    monkeypatch.setenv("CHOSEN", "digest:chosen by a person")
    app = made(site, "--secret-env", "CHOSEN", "--client-credentials")
    assert Client.objects.get().client_secret.startswith("md5$")
    grant = {"grant_type": "client_credentials", "client_secret": "digest:chosen by a person"}
    ok(app.post("/oauth/token", **grant))


def test_an_api_key(site, app, user, advance, configure):
    configure(PROFILE="long-session")
    lasting, brief = api_key(user, "--scope", "write"), api_key(user, "--days", "2")
    assert ok(site.call(lasting["key"], "/mcp/write"))["user"] == user.username
    assert site.call(brief["key"], "/mcp/write").status_code == 403
    assert not site.accepts(lasting["key"], "/other/echo")
    assert error(app.refresh(lasting["key"])) == (400, "invalid_grant")
    assert lasting["key"] not in database_dump() + command("mcp_api_keys", "list")
    advance(days=1.9)
    assert site.accepts(brief["key"])
    advance(days=0.2)
    assert (site.accepts(lasting["key"]), site.accepts(brief["key"])) == (True, False)
    command("mcp_api_keys", "revoke", lasting["id"])
    assert not site.accepts(lasting["key"])


def test_importing_a_key(site, user, monkeypatch):
    monkeypatch.setenv("OLD", "the-key-that-clients-already-have\n")
    assert "key" not in api_key(user, "--from-env", "OLD")
    assert site.accepts("the-key-that-clients-already-have")
    assert "already-have" not in database_dump()
    with pytest.raises(CommandError, match="stored already"):
        api_key(user, "--from-env", "OLD")
    monkeypatch.setenv("OLD", "guessable")
    with pytest.raises(CommandError, match="20 to 1024"):
        api_key(user, "--from-env", "OLD")


def test_client_credentials(site, user):
    app = made(site, "--client-credentials", "--resource", f"{ISSUER}/other", "--scope", "write")
    tokens = ok(app.post("/oauth/token", grant_type="client_credentials"))
    assert "refresh_token" not in tokens
    assert (claims_of(tokens)["sub"], tokens["scope"]) == (app.client_id, "write")
    assert ok(site.call(tokens, "/other/echo"))["user"] == ""
    for form, expected in (("resource", "invalid_target"), ("scope", "invalid_scope")):
        wider = {form: {"resource": f"{ISSUER}/mcp", "scope": "admin"}[form]}
        assert (
            error(app.post("/oauth/token", grant_type="client_credentials", **wider))[1] == expected
        )
    acting = made(site, "--client-credentials", "--user", user.username)
    tokens = ok(acting.post("/oauth/token", grant_type="client_credentials"))
    assert ok(site.call(tokens))["user"] == user.username


def test_client_credentials_are_for_operator_made_clients(site):
    grants = ["authorization_code", "client_credentials"]
    registered = site.app(token_endpoint_auth_method="client_secret_post", grant_types=grants)
    Client.objects.update(grant_types=grants)
    for app in (registered, made(site)):
        response = app.post("/oauth/token", grant_type="client_credentials")
        assert error(response) == (400, "unauthorized_client")


def test_introspection(site, app, user, token_format, tokens):
    server = made(site, "--introspect", "--resource", f"{ISSUER}/mcp")
    answer = ok(server.post("/oauth/introspect", token=tokens["access_token"]))
    assert (answer["active"], answer["aud"], answer["scope"]) == (True, f"{ISSUER}/mcp", "read")
    assert (answer["sub"], answer["exp"] - answer["iat"]) == (str(user.pk), 3600)
    assert ok(server.post("/oauth/introspect", token=api_key(user)["key"]))["active"]
    foreign, revoked = app.connect(user, resource=f"{ISSUER}/other"), app.connect(user)
    app.revoke(revoked["refresh_token"])
    for token in (foreign["access_token"], revoked["access_token"], tokens["refresh_token"], "x"):
        assert ok(server.post("/oauth/introspect", token=token)) == {"active": False}


def test_introspection_is_by_permission(site, app, tokens):
    asked = {"token": tokens["access_token"]}
    assert site.http.post("/oauth/introspect", data=asked).status_code == 401
    assert app.post("/oauth/introspect", **asked).status_code == 401
    registered = site.app(token_endpoint_auth_method="client_secret_post")
    for other in (registered, made(site, "--resource", f"{ISSUER}/mcp")):
        assert other.post("/oauth/introspect", **asked).status_code == 403
