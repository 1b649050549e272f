import jwt
import pytest
from django.core.management import CommandError

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuditEvent, Client, Revocation, Token, TokenFamily
from mcp_oauth.testing import token_for
from tests.adoption.dot import run
from tests.company.idp import Device, device_app, id_jag, redeem, trusted
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, error, ok

OLD, NEW, OTHER = "https://other.test/mcp", f"{ISSUER}/mcp", f"{ISSUER}/other"
TEAMS, MOVED = f"{ISSUER}/teams/{{team}}/mcp", f"{ISSUER}/moved/{{team}}"
ACME = TEAMS.format(team="acme")


def test_connections_follow_the_resource(site, app, user, configure):
    configure(RESOURCES=[OLD, OTHER])
    Client.objects.update(allowed_resources=[OLD, OTHER])
    tokens, code = app.connect(user, resource=OLD), app.code(user, resource=OLD)
    bystander = app.connect(user, resource=OTHER)
    configure(RESOURCES=[NEW, OTHER])

    foreseen = run("mcp_move_resource", OLD, NEW, "--dry-run")
    assert "1 families, 2 tokens, 1 pending codes and the limits of 1 clients" in foreseen
    assert not site.accepts(tokens)
    said = run("mcp_move_resource", "https://OTHER.test:443/mcp/", NEW)
    assert said == foreseen.replace("Would move", "Moved")

    assert site.accepts(tokens) and site.accepts(ok(app.exchange(code)))
    assert site.accepts(bystander, "/other/echo") and not site.accepts(bystander)
    assert Client.objects.get().allowed_resources == [NEW, OTHER]
    assert [OLD] not in Token.objects.values_list("resource", flat=True)
    assert error(app.refresh(tokens, resource=OLD))[0] == 400
    access = ok(app.refresh(tokens, resource=NEW))["access_token"]
    assert jwt.decode(access, options={"verify_signature": False})["aud"] == NEW
    assert "0 families" in run("mcp_move_resource", OLD, NEW)
    assert AuditEvent.objects.filter(reason="resource_moved").count() == 1


@pytest.mark.parametrize(("old", "new"), [(NEW, OLD), (NEW, NEW + "/"), ("", NEW), ("\x1b", NEW)])
def test_a_bad_argument_changes_nothing(tokens, old, new):
    with pytest.raises(CommandError):
        run("mcp_move_resource", old, new)
    assert TokenFamily.objects.get().resource == NEW


def test_a_move_does_not_get_round_a_provider(use_provider):
    with pytest.raises(CommandError, match="UPSTREAM"):
        run("mcp_move_resource", OTHER, NEW)


def test_every_customer_follows_a_pattern(site, app, user, configure, settings):
    settings.ALLOWED_HOSTS = ["*"]
    old, new = "https://{tenant}.other.test/mcp", "https://{tenant}.site.test/mcp"
    configure(RESOURCES=[old])
    Client.objects.update(allowed_resources=[old])
    tokens = {name: app.connect(user, resource=old.format(tenant=name)) for name in ("a", "b")}
    configure(RESOURCES=[new])
    run("mcp_move_resource", old, new)
    for name, each in tokens.items():
        refreshed = ok(app.refresh(each))
        assert [n for n in tokens if site.accepts(refreshed, f"{new.format(tenant=n)}/echo")] == [
            name
        ]
    with pytest.raises(CommandError, match="--rename"):
        run("mcp_move_resource", new.format(tenant="a"), new.format(tenant="b"))


def test_a_pending_device_code_follows(site, user, configure):
    configure(DEVICE_FLOW=True, RESOURCES=[OLD])
    device = Device(device_app(site))
    configure(RESOURCES=[NEW])
    assert "1 pending codes" in run("mcp_move_resource", OLD, NEW)
    device.answer(user)
    assert site.accepts(ok(device.poll()))


@pytest.mark.parametrize(
    ("revoked", "old", "new"),
    [(TEAMS, TEAMS, MOVED), (ACME, TEAMS, MOVED), (ACME, ACME, NEW), (TEAMS, ACME, NEW)],
)
def test_a_revocation_follows(site, app, user, configure, advance, revoked, old, new):
    configure(RESOURCES=[TEAMS, MOVED, NEW], TRUSTED_ISSUERS={"corp": trusted()})
    ended, spared = id_jag(app, user), id_jag(app, UserFactory())
    advance(seconds=2)
    revoke_connections(user=user, resource=revoked)
    for _ in range(2):
        run("mcp_move_resource", old, new, "--rename")
    assert Revocation.objects.count() == 2
    there = new.format(team="acme")
    assert error(redeem(app, ended, resource=there)) == (400, "invalid_grant")
    assert error(redeem(app, ended, resource=ACME)) == (400, "invalid_grant")
    ok(redeem(app, spared, resource=there))


def test_a_customer_of_a_narrower_pattern_stays(site, user, configure):
    old, new = f"{ISSUER}/{{kind}}/{{team}}/mcp", f"{ISSUER}/new/{{kind}}/{{team}}"
    configure(RESOURCES=[old, TEAMS])
    token = token_for(user, resource=ACME)
    configure(RESOURCES=[new, TEAMS])
    run("mcp_move_resource", old, new)
    assert site.accepts(token, ACME)
