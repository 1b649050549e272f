"""What a revocation's record reaches, and for how long. tests/survival crosses every way in."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from functools import partial

import pytest
import time_machine
from django.contrib.auth.models import AnonymousUser, Group
from django.db import connection, transaction
from django.db.models import F

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import Client, Ending, Revocation, SeenAssertion, TokenFamily, UpstreamSession
from mcp_oauth.testing import token_for
from mcp_oauth.tokens import revocation
from tests.adoption import dot
from tests.adoption.test_context import Choose
from tests.company.idp import id_jag, redeem, trusted
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, App, error, ok, query, visit
from tests.support.records import command, last_refusal

MCP, OTHER, REFUSED = f"{ISSUER}/mcp", f"{ISSUER}/other", (400, "invalid_grant")
needs_row_locks = pytest.mark.skipif(connection.vendor == "sqlite", reason="It has one writer")


@pytest.fixture
def trust(site, configure, advance):
    def trust(**changes):
        configure(TRUSTED_ISSUERS={"corp": trusted(**changes)})

    trust()
    return trust


def workload_jwt(site, user):
    return id_jag(App(site, None), user, typ=None, exp=int(time.time()) + 86000)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_consent_that_waits_at_the_provider(
    site, app, user, configure, use_provider, advance, is_named
):
    configure(CONSENT_FORM=Choose)
    acme, browser = user.groups.create(name="Acme"), site.browser(user)
    away = browser.submit(browser.get(app.authorize_url()), allow="1", organisation=acme.pk)
    revoke_connections(user=user, context={"organisation": acme if is_named else 0})
    back = query(browser.get(visit(away.headers["Location"]).headers["Location"]))
    assert ("code" in back, UpstreamSession.objects.exists()) == (not is_named, not is_named)
    if is_named:
        assert (back["error"], last_refusal()) == ("access_denied", "consent_withdrawn")


def test_a_code_that_the_revocation_did_not_find(app, user, monkeypatch):
    code = app.code(user)
    monkeypatch.setattr(revocation, "_discard_codes", lambda ending: None)  # Its worker died.
    revoke_connections(user=user)
    assert error(app.exchange(code)) == REFUSED


def test_order_is_kept_by_a_clock_that_stands_or_lags(site, app, user, advance):
    for lag in (0, 0, 5):
        revoke_connections(user=user)
        Revocation.objects.update(at=F("at") + timedelta(seconds=lag))
        assert site.accepts(app.connect(user))


def test_reaping_forgets_no_revocation(site, user, trust, configure, advance):
    trust(KIND="workload")
    configure(RETENTION_SECONDS=60)
    nobody, leaked = App(site, None), workload_jwt(site, user)
    ok(redeem(nobody, leaked))
    revocation.revoke_families(TokenFamily.objects.all(), Ending.OPERATOR)
    advance(hours=23)
    command("reap_tokens")
    assert not TokenFamily.objects.exists()
    assert error(redeem(nobody, leaked)) == REFUSED
    advance(days=2)
    command("reap_tokens")
    assert not (Revocation.objects.exists() or SeenAssertion.objects.exists())


def test_what_an_import_needs_is_kept_once(site, user, advance):
    for _ in range(3):
        revoke_connections(user=user)
    advance(days=400)
    command("reap_tokens")
    assert Revocation.objects.count() == 1
    user.delete()
    assert not Revocation.objects.exists()


def test_every_used_assertion_stays_dead_though_its_clock_is_ahead(app, user, trust, advance):
    ahead = int(time.time()) + 20
    used = [id_jag(app, user, resource=url, iat=ahead) for url in (MCP, OTHER)]
    for each in used:
        ok(redeem(app, each))
    advance(seconds=5)
    revoke_connections(user=user)
    advance(minutes=2)
    assert [error(redeem(app, each)) for each in used] == [REFUSED] * 2


@pytest.mark.parametrize("more", [{}, {"user": True}])
def test_a_resource_takes_its_own_assertions_alone(app, user, trust, advance, more):
    assertion = id_jag(app, user)
    ok(redeem(app, assertion, resource=MCP))
    advance(seconds=1)
    revoke_connections(resource=f"{MCP}/", **dict.fromkeys(more, user))
    assert error(redeem(app, assertion, resource=MCP)) == REFUSED
    ok(redeem(app, assertion, resource=OTHER))


def test_a_context_takes_no_assertion(app, user, trust, advance):
    assertion = id_jag(app, user)
    advance(seconds=1)
    revoke_connections(user=user, context={"organisation": 1})
    ok(redeem(app, assertion))


def test_a_workload_cannot_come_back_through_another_client(site, user, trust, advance):
    trust(KIND="workload")
    named = App(site, command("mcp_clients", "setup", "--public", "--json")["client_id"])
    leaked = workload_jwt(site, user)
    ok(redeem(named, leaked))
    assert revoke_connections(client=named.client_id) == 1
    assert error(redeem(App(site, None), leaked)) == REFUSED


def test_what_format_2_revoked_stays_revoked(app, user, trust, configure, advance):
    configure(RETENTION_SECONDS=1)
    assertion = id_jag(app, user)
    ok(redeem(app, assertion))
    advance(seconds=2)
    TokenFamily.objects.update(revoked_at=F("created") + timedelta(seconds=2))
    advance(seconds=2)
    command("reap_tokens")
    assert error(redeem(app, assertion)) == REFUSED
    ok(redeem(app, id_jag(app, user)))


def test_customers_whose_names_differ_in_case(site, app, user, trust, configure):
    pattern = f"{ISSUER}/teams/{{team}}/mcp"
    configure(RESOURCES=[pattern])
    urls = [pattern.format(team=team) for team in ("acme", "Acme")]
    tokens = [ok(redeem(app, id_jag(app, user), resource=url)) for url in urls]
    assert [site.accepts(each, url) for each in tokens for url in urls] == [
        True,
        False,
        False,
        True,
    ]
    assert revoke_connections(resource=urls[1]) == 1
    assert site.accepts(tokens[0], urls[0])
    assert revoke_connections(resource=pattern) == 1


@pytest.mark.parametrize(
    ("wanted", "count"),
    [
        ({"teams": [2, 1, 3]}, 1),
        ({"teams": ["3", 1]}, 1),
        ({"teams": 2}, 1),
        ({"teams": [1, 4]}, 0),
        ({"teams": []}, 0),
        ({"space": {"id": 7, "region": "eu"}}, 1),
        ({"space": {"id": "7"}}, 1),
        ({"space": {"id": 7, "region": "EU"}}, 0),
        ({"space": {}}, 0),
        ({"space": 7}, 0),
        ({"none": []}, 1),
        ({"missing": None}, 0),
    ],
)
def test_a_context_matches_in_any_order(site, user, wanted, count):
    token_for(user, context={"teams": [1, 2, 3], "space": {"region": "eu", "id": 7}, "none": []})
    assert revoke_connections(context=wanted) == count


def test_nobody_is_not_everybody(site, user, tokens):
    for nobody in (AnonymousUser(), UserFactory.build(), Group.objects.create(pk=user.pk), "x"):
        with pytest.raises(ValueError, match=r"user|expected a number"):
            revoke_connections(user=nobody, resource=MCP)
    with pytest.raises(ValueError, match="empty"):
        revoke_connections(user=user, client=Client(client_id=""))
    assert [revoke_connections(client=name) for name in ("a\0", "a" * 300)] == [0, 0]
    assert site.accepts(tokens)
    assert revoke_connections(user=str(user.pk)) == 1


def test_the_night_that_clocks_go_back(site, app, user, configure, settings):
    settings.USE_TZ, settings.TIME_ZONE = False, "America/Chicago"
    configure(TRUSTED_ISSUERS={"corp": trusted()})
    with time_machine.travel(datetime(2027, 11, 7, 6, 58, tzinfo=UTC).timestamp()) as clock:
        assertion = id_jag(app, user)
        ok(redeem(app, assertion))
        clock.shift(timedelta(minutes=3))
        assert revoke_connections(user=user) == 1
        assert error(redeem(app, assertion)) == REFUSED
        clock.shift(timedelta(hours=1))
        ok(redeem(app, id_jag(app, user)))


def test_removing_a_namesake_costs_the_first_import_nothing(site, user, advance):
    tokens = dot.issue(dot.application(), user)
    namesake = command("mcp_clients", "setup", "--client-id=old", "--json")
    advance(seconds=5)
    command("mcp_clients", "remove", namesake["client_id"])
    dot.move_in()
    assert site.accepts(tokens)


@contextmanager
def uncommitted(change, request):
    """The request arrives after the change, and the block ends the change's transaction."""

    def send():
        with closing(connection):
            return request()

    with ThreadPoolExecutor() as pool, transaction.atomic():
        change()
        answer = pool.submit(send)
        wait([answer], timeout=0.5)
        yield answer


@needs_row_locks
def test_an_assertion_that_races_a_disconnect(transactional_db, site, app, user, trust):
    assertion = id_jag(app, user, iat=int(time.time()) - 5)
    ok(redeem(app, assertion))
    disconnect = partial(revocation.revoke_families, TokenFamily.objects.all(), Ending.USER)
    with uncommitted(disconnect, partial(redeem, app, assertion)) as answer:
        pass
    assert error(answer.result()) == REFUSED


@needs_row_locks
def test_a_hosts_transaction_holds_up_no_sign_in(transactional_db, site, app, user):
    close_customer = partial(revoke_connections, resource=MCP)
    bystander = partial(app.connect, UserFactory(), resource=OTHER)
    with uncommitted(close_customer, lambda: (bystander(), app.connect(user))) as answer:
        other, named = answer.result(timeout=30)
    assert (site.accepts(other, "/other/echo"), site.accepts(named)) == (True, False)
