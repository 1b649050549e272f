"""Eight requests at once, on four worker processes."""

import subprocess
import sys
import time
from collections import Counter
from datetime import timedelta
from functools import partial

import pytest
from django.db import connection, connections, transaction
from django.utils import timezone

from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import AuthorizationCode, Revocation, SigningKey, Token, TokenFamily
from mcp_oauth.models import Counter as RateCounter
from tests.clients.keys import KEY, assertion
from tests.company.idp import Device, device_app, id_jag, redeem, trusted
from tests.support.http import ok
from tests.support.records import command, family_of, kid_of
from tests.support.servers import ROOT, at_once, live_site
from tests.survival import rounds

pytestmark = pytest.mark.django_db(transaction=True)
ROUNDS = rounds(5, 100)


@pytest.fixture
def serve(request):
    def serve(**config):
        context = live_site(config, {"DATABASE": {"CONN_MAX_AGE": 60}}, workers=4)
        site = context.__enter__()
        request.addfinalizer(lambda: context.__exit__(None, None, None))
        return site

    return serve


def statuses(responses):
    return Counter(response.status_code for response in responses)


def test_one_code_and_one_refresh_token(serve, user):
    site = serve()
    app = site.app()
    for _ in range(ROUNDS):
        for spend in (
            partial(app.exchange, app.code(user)),
            partial(app.refresh, app.connect(user)),
        ):
            answers = at_once(*[spend] * 8)
            assert statuses(answers) == {200: 1, 400: 7}
            (winner,) = [each.json() for each in answers if each.status_code == 200]
            assert not site.accepts(winner)  # The others were replays.
    assert TokenFamily.objects.count() == 2 * ROUNDS
    assert Token.objects.count() == (2 + 4) * ROUNDS


def test_a_grace_window_logs_nobody_out(serve, user):
    site = serve(REFRESH_GRACE_SECONDS=60)
    app = site.app()
    tokens, times = app.connect(user), max(ROUNDS, 50 * (connection.vendor == "postgresql"))
    for _ in range(times):
        answers = [ok(each) for each in at_once(*[partial(app.refresh, tokens)] * 8)]
        assert len({each["refresh_token"] for each in answers}) == 1
        assert all(at_once(*[partial(site.accepts, each) for each in answers]))
        tokens = answers[0]
    assert family_of(tokens).rotations == times

    for _ in range(ROUNDS):  # Some racers are a generation behind.
        behind, tokens = tokens, ok(app.refresh(tokens))
        answers = at_once(*[partial(app.refresh, each) for each in (behind, tokens) * 4])
        assert all(site.accepts(ok(each)) for each in answers)
        tokens = ok(app.refresh(behind))
    assert Token.objects.filter(kind="refresh", used_at=None).count() == 1


def test_a_lost_answer_against_its_first_use(serve, user):
    site = serve(REFRESH_REUSE="forgiving", REFRESH_GRACE_SECONDS=0)
    app = site.app()
    for _ in range(ROUNDS):
        tokens = app.connect(user)
        answers = [ok(each) for each in at_once(*[partial(app.refresh, tokens)] * 8)]
        assert len({each["refresh_token"] for each in answers}) == 1
        assert family_of(tokens).rotations == 1

        uses = [partial(site.call, answers[0]), partial(app.refresh, answers[1])]
        racing = at_once(*uses, *[partial(app.refresh, tokens)] * 6)
        assert statuses(racing).keys() <= {200, 400, 401}
        # Whatever the order, the old token is now a replay, and nothing outlives that.
        assert app.refresh(tokens).status_code == 400
        assert not any(site.accepts(a.json()) for a in racing if "access_token" in a.json())
        assert (
            Token.objects.filter(family=family_of(tokens), kind="refresh", used_at=None).count()
            == 1
        )


def test_refresh_against_revoke(serve, user):
    site = serve(REFRESH_GRACE_SECONDS=60)
    app = site.app()
    for _ in range(ROUNDS):
        tokens = app.connect(user)
        refresh, revoke = partial(app.refresh, tokens), partial(app.revoke, tokens["refresh_token"])
        answers = at_once(*[refresh, refresh, refresh, revoke] * 2)
        assert statuses(answers).keys() <= {200, 400}
        for each in [tokens, *(a.json() for a in answers if "access_token" in a.json())]:
            assert not site.accepts(each)
            assert app.refresh(each).status_code == 400


def test_refresh_against_two_reapers(serve, user):
    site = serve()
    app = site.app()
    script = "from django.core.management import call_command as c\nprint(flush=True)\n"
    script += "while True: c('reap_tokens', '--batch-size=3', verbosity=0)"
    shell = [sys.executable, "manage.py", "shell", "-v0", "-c", script]
    options = {"cwd": ROOT, "env": site.process.env, "stdout": subprocess.PIPE}
    everyone = [app.connect(user) for _ in range(8)]
    with subprocess.Popen(shell, **options) as one, subprocess.Popen(shell, **options) as two:
        try:
            assert one.stdout.readline() == two.stdout.readline() == b"\n"
            for _ in range(ROUNDS):
                # Expired access tokens are what a refresh and a reaper both want to write.
                past = timezone.now() - timedelta(seconds=1)
                TokenFamily.objects.filter(pk=family_of(app.connect(user)).pk).update(
                    expires_at=past
                )
                for pk in Token.objects.filter(kind="access").values_list("pk", flat=True):
                    Token.objects.filter(pk=pk).update(expires=past)
                everyone = [ok(a) for a in at_once(*[partial(app.refresh, t) for t in everyone])]
                assert all(site.accepts(each) for each in everyone)
            assert one.poll() is two.poll() is None
        finally:
            one.kill()
            two.kill()
    command("reap_tokens")
    assert TokenFamily.objects.count() == 8
    assert Token.objects.count() == 8 * (ROUNDS + 2)


def test_the_first_key_and_a_rotation(serve, user):
    site = serve()
    app = site.app()
    for _ in range(rounds(2, 20)):
        SigningKey.objects.all().delete()
        exchanges = [partial(app.exchange, app.code(user)) for _ in range(8)]
        everyone = [ok(each) for each in at_once(*exchanges)]
        assert {kid_of(each) for each in everyone} == {SigningKey.objects.get().kid}
    new = command("mcp_keys", "rotate", "--now", "--json")["kid"]
    assert {kid_of(ok(a)) for a in at_once(*[partial(app.refresh, t) for t in everyone])} == {new}


def test_workers_share_single_use_and_limits(serve):
    site = serve(REGISTRATIONS_PER_HOUR=ROUNDS + 3)
    for _ in range(ROUNDS):
        app = site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
        answers = at_once(*[partial(app.revoke, "x", **assertion(app, aud=site.url))] * 8)
        assert statuses(answers) == {200: 1, 401: 5, 429: 2}
    assert statuses(at_once(*[site.register] * 8)) == {201: 3, 429: 5}


def test_devices_and_assertions(serve, user):
    site = serve(DEVICE_FLOW=True, TRUSTED_ISSUERS={"corp": trusted()})
    for _ in range(ROUNDS):
        app = device_app(site)
        device, browser = Device(app), site.browser(user)
        approve = partial(browser.submit, browser.get(device.link), allow="1")
        answers = statuses(at_once(*[approve] * 4))
        assert answers.keys() <= {200, 429}  # A repeat is shown the same page.
        assert AuthorizationCode.objects.filter(application__client_id=app.client_id).count() == 1
        RateCounter.objects.all().delete()  # The late answers counted as guesses.
        polls = at_once(*[device.poll] * 8)
        assert statuses(polls).keys() <= {200, 400, 429}
        (winner,) = [each.json() for each in polls if each.status_code == 200]
        assert site.accepts(winner)

        grants = at_once(*[partial(redeem, app, id_jag(app, user, aud=site.url))] * 8)
        assert len({ok(site.call(ok(each)))["family_id"] for each in grants}) == 1
    assert TokenFamily.objects.count() == 2 * ROUNDS


def test_every_beginning_against_a_revoking_transaction(serve, user):
    """As under ATOMIC_REQUESTS: the requests arrive while the revocation has not committed."""
    site = serve(DEVICE_FLOW=True, TRUSTED_ISSUERS={"corp": trusted()})
    app = site.app(grant_types=["authorization_code", DEVICE_CODE])

    def change_password():
        user.set_password("another")
        user.save()

    def revoke_slowly(revoke):
        with transaction.atomic():
            revoke()
            time.sleep(0.1)
        connections.close_all()

    for _ in range(rounds(1, 30)):
        for revoke in (
            change_password,
            partial(revoke_connections, user=user),
            partial(revoke_connections, client=app.client_id),
            partial(revoke_connections, resource=f"{site.url}/mcp"),
        ):
            device = Device(app)
            device.answer(user)
            vouched = id_jag(app, user, aud=site.url, iat=int(time.time()) - 1)
            calls = [partial(app.exchange, app.code(user)), device.poll]
            calls += [partial(app.refresh, app.connect(user)), *[partial(redeem, app, vouched)] * 2]
            for model in (Revocation, RateCounter):  # Or the last round would refuse the assertion.
                model.objects.all().delete()
            _, *answers = at_once(partial(revoke_slowly, revoke), *calls)
            assert statuses(answers).keys() <= {200, 400}
            assert not any(site.accepts(a.json()) for a in answers if a.status_code == 200)
            assert not TokenFamily.objects.live().exists()
