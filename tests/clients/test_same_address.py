"""REFRESH_REUSE = "same-address": a window that slept is not taken for a thief."""

import pytest
from django.db import OperationalError, connection

from mcp_oauth.models import AuditEvent, Client, TokenFamily
from mcp_oauth.tokens import minting
from tests.company.idp import Device, device_app
from tests.support.hosting import IN_ONE_TRANSACTION
from tests.support.http import CALLBACK, App, Site, error, ok
from tests.support.records import command, database_dump, last_refusal

HOME, ELSEWHERE, PROXY = "192.0.2.7", "198.51.100.9", "10.0.0.1"
LOOPBACK = "http://127.0.0.1:4000/callback"
INVALID_GRANT = (400, "invalid_grant")


@pytest.fixture(autouse=True)
def _policy(site, configure, advance):
    configure(REFRESH_REUSE="same-address")


@pytest.fixture
def app(site):
    return Site(address=HOME).app(redirect_uris=[LOOPBACK])


@pytest.fixture
def sleep_on(advance):
    def sleep_on(app, tokens, **options):
        """Another window refreshes twice, and calls."""
        current = ok(app.refresh(ok(app.refresh(tokens, **options)), **options))
        assert app.site.accepts(current)
        advance(minutes=5)
        return current

    return sleep_on


def moved(app, address):
    return App(Site(address=address), app.client_id, redirect_uri=app.redirect_uri)


def test_a_stale_window_catches_up(token_format, site, app, tokens, sleep_on):
    current = sleep_on(app, tokens)
    again = ok(app.refresh(tokens))
    assert again["refresh_token"] == current["refresh_token"]
    assert all(map(site.accepts, (tokens, current, again)))
    assert AuditEvent.objects.filter(kind="refresh", reason="same_address").exists()
    assert HOME not in str(list(TokenFamily.objects.values()))
    assert current["refresh_token"] not in database_dump()


def test_a_replaced_token_lives_to_its_own_expiry(site, app, tokens, advance, configure):
    configure(SLIDING_EXPIRY=True)
    ok(app.refresh(tokens))
    advance(minutes=59)
    assert "X-New-Access-Token" not in site.call(tokens).headers and site.accepts(tokens)
    advance(minutes=1)
    assert not site.accepts(tokens)


def test_from_elsewhere_it_is_a_theft(site, app, tokens, sleep_on):
    current = sleep_on(app, tokens)
    assert error(moved(app, ELSEWHERE).refresh(tokens)) == INVALID_GRANT
    assert not any(map(site.accepts, (tokens, current)))
    assert last_refusal() == "token_revoked"


@pytest.mark.parametrize("by", ["a thief", "an earlier release"])
def test_only_the_latest_rotation_counts(app, tokens, sleep_on, configure, by):
    current = sleep_on(app, tokens)
    mark = TokenFamily.objects.get().rotated_from
    sleep_on(moved(app, ELSEWHERE), current)
    if by == "an earlier release":  # It leaves the column alone.
        TokenFamily.objects.update(rotated_from=mark)
    assert error(app.refresh(current)) == INVALID_GRANT


@pytest.mark.parametrize("seconds", [5, 300], ids=["in the window", "as a lost answer"])
def test_a_thief_who_leaves_the_answer_unused(site, app, tokens, advance, seconds):
    thief = moved(app, ELSEWHERE)
    ok(thief.refresh(tokens))
    advance(seconds=seconds)
    assert site.accepts(mine := ok(app.refresh(tokens)))
    advance(minutes=2)
    assert error(thief.refresh(tokens)) == INVALID_GRANT
    assert not site.accepts(mine)


def test_nat64_is_not_one_address(app, tokens, sleep_on):
    sleep_on(moved(app, f"64:ff9b::{HOME}"), tokens)
    assert error(moved(app, f"64:ff9b::{ELSEWHERE}").refresh(tokens)) == INVALID_GRANT


def test_an_app_that_registers_anew_can_sign_out(site, tokens):
    ok(site.app(redirect_uris=[LOOPBACK]).revoke(tokens["refresh_token"]))
    assert not site.accepts(tokens)


def test_an_expired_token_is_not_answered(app, tokens, sleep_on, advance):
    advance(days=29)
    current = sleep_on(app, tokens)
    advance(days=1)
    assert error(app.refresh(tokens)) == INVALID_GRANT
    ok(app.refresh(current))


@pytest.mark.parametrize(("redirect", "status"), [(CALLBACK, 400), ("cursor://app/cb", 200)])
def test_only_for_a_sign_in_that_led_to_the_users_device(user, sleep_on, redirect, status):
    app = Site(address=HOME).app(redirect_uris=[LOOPBACK, redirect])
    sleep_on(app, tokens := app.connect(user, redirect_uri=redirect))
    assert app.refresh(tokens).status_code == status


def test_not_for_a_device_code(site, user, configure, sleep_on):
    configure(DEVICE_FLOW=True)
    (device := Device(device_app(site))).answer(user)
    sleep_on(device.app, tokens := ok(device.poll()))
    assert error(device.app.refresh(tokens)) == INVALID_GRANT


@pytest.mark.parametrize(
    ("trusted", "peer", "headers", "status"),
    [
        ([PROXY], PROXY, {"X-Forwarded-For": HOME}, 200),
        ([], HOME, {"X-Forwarded-For": HOME}, 200),  # As uvicorn leaves it.
        ([], PROXY, {"X-Forwarded-For": HOME}, 400),
        ([], PROXY, {"X-Forwarded-Proto": "https"}, 400),
        ([], PROXY, {"Forwarded": f"for={HOME}"}, 400),
        ([PROXY], PROXY, {}, 400),
        ([PROXY], PROXY, {"X-Forwarded-For": "unknown"}, 400),
        ([PROXY], PROXY, {"X-Forwarded-For": f"{HOME}, {ELSEWHERE}"}, 400),  # A CDN before it.
    ],
)
def test_a_proxys_address(app, tokens, sleep_on, configure, trusted, peer, headers, status):
    configure(TRUSTED_PROXIES=trusted)
    sleep_on(app := moved(app, peer), tokens, headers=headers)
    assert app.refresh(tokens, headers=headers).status_code == status


@pytest.mark.parametrize(("own", "status"), [("", 400), ("same-address", 200)])
def test_the_released_policies_are_as_they_were(app, tokens, sleep_on, configure, own, status):
    configure(REFRESH_REUSE="forgiving")
    Client.objects.update(refresh_reuse=own)
    sleep_on(app, tokens)
    assert app.refresh(tokens).status_code == status


def test_an_app_that_registers_anew_keeps_its_tokens(site, app, tokens, configure):
    anew = {"redirect_uris": [LOOPBACK.replace("4000", "5000")]}
    tokens = ok(site.app(**anew).refresh(tokens))
    assert ok(site.call(tokens))["client_id"] == app.client_id
    for other in (site.app(), site.app(client_name="Another", **anew)):
        assert error(other.refresh(tokens)) == INVALID_GRANT
    Client.objects.filter(client_id=app.client_id).update(disabled=True)
    assert error(site.app(**anew).refresh(tokens)) == INVALID_GRANT
    Client.objects.update(disabled=False)
    configure(REFRESH_REUSE="forgiving")
    assert error(site.app(**anew).refresh(tokens)) == INVALID_GRANT


@pytest.mark.parametrize("step", ["refresh", "revoke"])
def test_an_app_that_registered_anew_and_rested_comes_back(site, tokens, advance, step):
    anew = site.app(redirect_uris=[LOOPBACK.replace("4000", "5000")])
    advance(days=8)
    command("reap_tokens")
    assert not Client.objects.filter(client_id=anew.client_id).exists()
    ok(anew.refresh(tokens) if step == "refresh" else anew.revoke(tokens["refresh_token"]))
    assert bool(TokenFamily.objects.get().revoked_at) == (step == "revoke")


def test_an_app_that_registered_anew_outlives_the_reaper(site, tokens, advance, configure):
    anew = site.app(redirect_uris=[LOOPBACK.replace("4000", "5000")])
    tokens = ok(anew.refresh(tokens))
    configure(DYNAMIC_REGISTRATION=False)  # So it could not come back from its id.
    advance(days=8)
    command("reap_tokens")
    tokens = ok(anew.refresh(tokens))
    ok(anew.revoke(tokens["refresh_token"]))
    assert not site.accepts(tokens)


@pytest.mark.parametrize("mishap", ["reaped", "outage"])
def test_an_app_that_registered_anew_gets_its_answer_whatever_follows(
    site, tokens, settings, mishap
):
    settings.MIDDLEWARE = [IN_ONE_TRANSACTION, *settings.MIDDLEWARE]
    anew = Site().app(redirect_uris=[LOOPBACK.replace("4000", "5000")])
    met = []

    def at_the_mark(execute, sql, *rest):
        if sql.startswith("UPDATE") and "authorized_at" in sql:
            met.append(sql)
            if mishap == "outage":
                raise OperationalError("the connection was lost")
            Client.objects.filter(client_id=anew.client_id).delete()
        return execute(sql, *rest)

    with connection.execute_wrapper(at_the_mark):
        answer = anew.refresh(tokens)
    assert len(met) == 1
    assert site.accepts(ok(answer))


def test_an_answer_under_another_policy_ends_the_address_rule(
    site, app, tokens, advance, configure
):
    thief = moved(app, ELSEWHERE)
    ok(thief.refresh(tokens))
    configure(REFRESH_REUSE="forgiving")  # A worker that has not been restarted yet.
    assert site.accepts(ok(app.refresh(tokens)))
    configure(REFRESH_REUSE="same-address")
    advance(minutes=2)
    assert thief.refresh(tokens).status_code == 400


@pytest.mark.django_db(transaction=True)
def test_it_ends_a_mark_left_after_it_read_the_connection(
    site, app, tokens, advance, configure, monkeypatch
):
    thief, sign = moved(app, ELSEWHERE), minting.access_token
    configure(REFRESH_REUSE="forgiving")
    stolen = ok(thief.refresh(tokens))

    def while_a_restarted_worker_rotates(*args):
        monkeypatch.setattr(minting, "access_token", sign)
        configure(REFRESH_REUSE="same-address")
        ok(thief.refresh(stolen))
        configure(REFRESH_REUSE="forgiving")
        return sign(*args)

    monkeypatch.setattr(minting, "access_token", while_a_restarted_worker_rotates)
    assert site.accepts(ok(app.refresh(tokens)))
    configure(REFRESH_REUSE="same-address")
    advance(minutes=2)
    assert thief.refresh(stolen).status_code == 400


def test_local_nat64_is_not_one_address(app, tokens, sleep_on):
    sleep_on(moved(app, f"64:ff9b:1::{HOME}"), tokens)
    assert moved(app, f"64:ff9b:1::{ELSEWHERE}").refresh(tokens).status_code == 400


def test_a_proxy_behind_nat64_is_trusted_as_it_was_listed(app, tokens, sleep_on, configure):
    configure(TRUSTED_PROXIES=[proxy := "64:ff9b::203.0.113.5"])
    headers = {"X-Forwarded-For": HOME}
    sleep_on(app := moved(app, proxy), tokens, headers=headers)
    assert app.refresh(tokens, headers=headers).status_code == 200
