import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext

from mcp_oauth.keys import rotation, signing
from mcp_oauth.models import SigningKey
from tests.company.idp import verified_person
from tests.support.http import ISSUER, error, ok
from tests.support.records import command, database_dump, kid_of
from tests.support.stub_server import StubServer


def published(site):
    return [key["kid"] for key in ok(site.http.get("/.well-known/jwks.json"))["keys"]]


def pem(algorithm):
    form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8)
    return signing.generate(algorithm).private_bytes(*form, serialization.NoEncryption()).decode()


def test_jwks_is_public_parts_only(site):
    (key,) = ok(site.http.get("/.well-known/jwks.json"))["keys"]
    assert key.keys() == {"kty", "n", "e", "kid", "alg", "use"}
    assert jwt.PyJWK(key).key.key_size == 2048


def test_parsed_once_and_reused_after_a_restart(app, tokens, monkeypatch):
    parsed, parse = [], serialization.load_pem_private_key
    monkeypatch.setattr(
        serialization, "load_pem_private_key", lambda *a, **k: parsed.append(1) or parse(*a, **k)
    )
    signing._signers.clear()
    latest = ok(app.refresh(ok(app.refresh(tokens))))
    assert (kid_of(latest), len(parsed), SigningKey.objects.count()) == (kid_of(tokens), 1, 1)


@pytest.mark.parametrize("algorithm", ["RS256", "EdDSA"])
def test_the_operators_key(site, app, tokens, configure, algorithm):
    own = pem(algorithm)
    configure(SIGNING_KEY=own)
    new = ok(app.refresh(tokens))
    public = serialization.load_pem_private_key(own.encode(), None).public_key()
    assert jwt.decode(new["access_token"], public, [algorithm], options={"verify_aud": False})
    assert published(site) == [kid_of(new), kid_of(tokens)]
    assert SigningKey.objects.get(kid=kid_of(new)).encrypted_private_key == ""
    assert own.splitlines()[1] not in database_dump()
    with pytest.raises(CommandError, match="SIGNING_KEY"):
        command("mcp_keys", "rotate")


def test_a_revoked_operators_key_never_signs_again(app, user, configure, advance):
    configure(SIGNING_KEY=pem("EdDSA"))
    tokens = app.connect(user)
    command("mcp_keys", "revoke", kid_of(tokens))
    assert error(app.refresh(tokens)) == (503, "temporarily_unavailable")
    advance(days=40)
    command("reap_tokens")
    assert app.exchange(app.code(user)).status_code == 503


def test_a_new_key_is_published_before_it_signs(site, app, user, advance, tokens):
    old, new = kid_of(tokens), command("mcp_keys", "rotate", "--json")["kid"]
    assert "max-age=300" in site.http.get("/.well-known/jwks.json").headers["Cache-Control"]
    advance(seconds=299)
    command("reap_tokens")
    assert published(site) == [new, old]
    assert kid_of(app.connect(user)) == old
    advance(seconds=1)
    assert kid_of(app.connect(user)) == new
    assert [key["state"] for key in command("mcp_keys", "list", "--json")] == ["signing", "retired"]
    assert site.accepts(tokens)


def test_an_old_key_stays_until_its_last_token_expires(site, app, advance, tokens):
    new = command("mcp_keys", "rotate", "--now", "--json")["kid"]
    advance(seconds=3599)
    command("reap_tokens")
    assert published(site) == [new, kid_of(tokens)]
    advance(seconds=1)
    command("reap_tokens")
    assert published(site) == [new]
    assert kid_of(ok(app.refresh(tokens))) == new


class Backend(StubServer):
    def answer(self, request):
        self.proof = request.headers["X-Identity-Token"]
        return 200, {}, {}


@pytest.fixture(params=["ID token", "identity token"])
def unstored_token(request, transactional_db, site, app, user, configure):
    """Makes a JWT that has no row, on a site whose access tokens keep no key published."""
    configure(ACCESS_TOKEN_FORMAT="opaque")
    if request.param == "ID token":
        configure(OPENID_CLAIMS=verified_person)
        yield lambda: app.connect(user, scope="openid")["id_token"]
        return
    with Backend() as backend:
        gateway = {"URL": f"{ISSUER}/mcp", "BACKEND": backend.url, "FORWARD_IDENTITY": True}
        configure(RESOURCES=[gateway])
        tokens = app.connect(user)

        def call():
            ok(site.call(tokens, "/mcp"))
            return backend.proof

        yield call


@pytest.mark.parametrize("change", ["rotation", "algorithm", "own key"])
def test_an_old_key_stays_for_tokens_without_a_row(
    site, advance, unstored_token, configure, change
):
    if change != "rotation":
        configure(SIGNING_KEY=pem("RS256"))
    unstored_token()
    advance(minutes=30)
    unstored_token()
    advance(seconds=59)
    last = unstored_token()
    kid = jwt.get_unverified_header(last)["kid"]
    if change == "rotation":
        command("mcp_keys", "rotate", "--now")
    else:
        configure(SIGNING_KEY=pem("EdDSA" if change == "algorithm" else "RS256"))
    published(site)
    advance(seconds=660)
    command("reap_tokens")
    assert kid in published(site)
    advance(seconds=1)
    command("reap_tokens")
    assert kid not in published(site)


def test_the_signing_key_is_asked_for_once_however_many_keys_wait(site, configure):
    def queries():
        command("mcp_keys", "rotate")
        with CaptureQueriesContext(connection) as made:
            rotation.finished().count()
            command("mcp_keys", "list")
        return len(made)

    configure(SIGNING_ALGORITHM="EdDSA")
    assert queries() == queries() == queries()


def test_revoking_a_key_ends_its_access_tokens(site, app, user, tokens):
    command("mcp_keys", "rotate", "--now")
    leaked = app.connect(user)
    assert command("mcp_keys", "revoke", kid_of(leaked), "--json")["access_tokens_ended"] == 1
    assert not site.accepts(leaked)
    assert site.accepts(tokens)
    assert kid_of(leaked) not in published(site)
    assert kid_of(ok(app.refresh(leaked))) not in (kid_of(leaked), kid_of(tokens))


def test_changing_the_algorithm_logs_nobody_out(site, app, tokens, configure, advance):
    ahead = command("mcp_keys", "rotate", "--algorithm", "EdDSA", "--json")["kid"]
    advance(minutes=10)
    command("reap_tokens")
    configure(SIGNING_ALGORITHM="EdDSA")
    assert site.accepts(tokens)
    assert kid_of(ok(app.refresh(tokens))) == ahead


def test_changing_encryption_keys_logs_nobody_out(site, app, tokens, configure, settings):
    configure(ENCRYPTION_KEYS=["a" * 32])
    assert command("mcp_keys", "reencrypt", "--json") == {"reencrypted": 1}
    settings.SECRET_KEY = "another-" * 8
    configure(ENCRYPTION_KEYS=["b" * 32, "a" * 32])
    command("mcp_keys", "reencrypt")
    configure(ENCRYPTION_KEYS=["b" * 32])
    assert site.accepts(tokens)
    assert kid_of(ok(app.refresh(tokens))) == kid_of(tokens)


def test_a_key_that_cannot_be_decrypted(site, app, tokens, settings, caplog):
    original, settings.SECRET_KEY = settings.SECRET_KEY, "another-" * 8
    assert error(app.refresh(tokens)) == (503, "temporarily_unavailable")
    assert "SECRET_KEY_FALLBACKS" in caplog.text
    assert "rotate --now" in caplog.text
    assert site.accepts(tokens)
    with pytest.raises(CommandError, match="cannot be decrypted"):
        command("mcp_keys", "reencrypt")

    settings.SECRET_KEY_FALLBACKS = [original]
    tokens = ok(app.refresh(tokens))
    settings.SECRET_KEY_FALLBACKS = []
    command("mcp_keys", "rotate", "--now")
    ok(app.refresh(tokens))
