import json

import pytest

from mcp_oauth.models import Client
from tests.support.http import CALLBACK, error, ok
from tests.support.records import database_dump


def test_public_client(site):
    response = site.register(client_name="My app")
    body = response.json()
    assert (response.status_code, response.headers["Cache-Control"]) == (201, "no-store")
    assert (body["client_name"], body["redirect_uris"]) == ("My app", [CALLBACK])
    assert "client_secret" not in body


@pytest.mark.parametrize("method", ["client_secret_basic", "client_secret_post"])
def test_confidential_client(site, user, method):
    app = site.app(token_endpoint_auth_method=method)
    code = app.code(user)
    assert app.secret not in database_dump()
    for secret in (None, "wrong", Client.objects.get().client_secret):
        response = app.exchange(code, client_secret=secret)
        assert error(response) == (401, "invalid_client")
        assert response.headers["WWW-Authenticate"].startswith("Basic ")
    assert site.accepts(ok(app.exchange(code)))


def test_can_be_turned_off(site, configure):
    configure(DYNAMIC_REGISTRATION=False)
    assert site.register().status_code == 403
    assert not Client.objects.exists()


@pytest.mark.parametrize(
    "uris",
    [
        *(None, [], [""], [7], {"a": 1}, ["/relative"], ["http://["], ["https:///path"]),
        *(["https://a.test/#f"], ["https://u:p@a.test/"], ["https://*.a.test/"]),
        *(["https://a.test\\@b.test/"], ["https://a.test/a b"], ["https://a.test/\0"]),
        *(["http://localhost.evil.test/"], ["https://a.test:99999/"], [CALLBACK] * 51),
    ],
)
def test_bad_redirect_uris(site, uris):
    assert error(site.register(redirect_uris=uris)) == (400, "invalid_redirect_uri")


@pytest.mark.parametrize(
    "metadata",
    [
        {"grant_types": ["password"]},
        {"grant_types": ["client_credentials"]},
        {"response_types": ["token"]},
        {"token_endpoint_auth_method": "tls_client_auth"},
        {"token_endpoint_auth_method": "private_key_jwt"},
        {"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": "http://a.test/keys"},
        {"client_name": ["a"]},
        {"client_name": "a\0b"},
    ],
)
def test_bad_metadata(site, metadata):
    assert error(site.register(**metadata)) == (400, "invalid_client_metadata")


@pytest.mark.parametrize("body", [b"", b"{", b"[]", b"7", b"\xff", b"[" * 30_000, b"1" * 9000])
def test_bad_bodies(site, body):
    assert error(site.http.post("/oauth/register", content=body)) == (
        400,
        "invalid_client_metadata",
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_encodings(site, encoding):
    text = json.dumps({"client_name": "Café", "redirect_uris": [CALLBACK]}, ensure_ascii=False)
    response = site.http.post("/oauth/register", content=text.encode(encoding))
    assert response.json()["client_name"] == "Café"


def test_a_client_cannot_choose_its_id_or_policy(site):
    site.app(client_id="mine", can_introspect=True, access_token_seconds=10**8, user=1)
    client = Client.objects.get()
    assert client.client_id != "mine"
    assert (client.can_introspect, client.access_token_seconds, client.user) == (False, None, None)


def test_names_lose_control_characters(site):
    assert site.register(client_name="a\r\nb\x1b[2J\u202ec").json()["client_name"] == "a b[2Jc"
