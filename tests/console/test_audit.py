import logging

import django
import pytest
from django.core import mail
from django.utils.log import AdminEmailHandler

from mcp_oauth import signals
from mcp_oauth.models import AuditEvent, Counter
from mcp_oauth.tokens import minting
from tests.support.factories import UserFactory
from tests.support.http import VERIFIER, Site, ok
from tests.support.records import command

SIGNALS = {name: each for name, each in vars(signals).items() if isinstance(each, signals.Signal)}


@pytest.fixture
def receive():
    connected = []

    def receive(receiver):
        connected.append(receiver)
        for signal in SIGNALS.values():
            signal.connect(receiver)

    yield receive
    for receiver in connected:
        for signal in SIGNALS.values():
            signal.disconnect(receiver)


@pytest.mark.django_db(transaction=True)
def test_every_step_is_signalled_stored_and_logged(site, user, receive, caplog):
    caplog.set_level(logging.DEBUG)
    caplog.set_level(logging.DEBUG, "mcp_oauth")
    heard, names = [], {signal: name for name, signal in SIGNALS.items()}
    receive(lambda signal, event, **kwargs: heard.append((names[signal], event.reason)))
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens = ok(app.exchange(code := app.code(user)))
    app.refresh(tokens)
    app.refresh(tokens)
    assert heard == [
        ("client_registered", "self_registered"),
        ("consent_given", "consented"),
        ("key_changed", "key_created"),
        ("token_issued", "code_redeemed"),
        ("token_refreshed", "rotated"),
        ("token_revoked", "refresh_raced"),
        ("replay_detected", "refresh_raced"),
        ("request_refused", "refresh_raced"),
    ]
    stored = AuditEvent.objects.order_by("pk").values_list("reason", flat=True)
    assert list(stored) == [reason for _, reason in heard]
    assert "replay reason=refresh_raced" in caplog.text
    secrets = (code, app.secret, VERIFIER, tokens["access_token"], tokens["refresh_token"])
    assert not any(each in caplog.text for each in secrets)


@pytest.mark.django_db(transaction=True)
def test_a_failing_receiver_costs_nothing(site, app, user, receive, caplog):
    receive(lambda **kwargs: 1 / 0)
    assert site.accepts(ok(app.refresh(app.connect(user))))
    assert "ZeroDivisionError" in caplog.text


def test_strangers_cannot_grow_the_tables(site, user, advance):
    app = site.app()
    for each in range(40):
        app.visit(None, client_id=f"made-up-{each}")
        app.refresh("x", client_id=f"made-up-{each}")
        site.call(f"made-up-{each}")
    unknown = AuditEvent.objects.filter(reason="unknown_client")
    assert (unknown.count(), sum(event.count for event in unknown)) == (11, 80)
    assert AuditEvent.objects.get(reason="token_unknown").count == 40
    assert Counter.objects.count() == 2
    advance(days=31)
    command("reap_tokens")
    assert not AuditEvent.objects.filter(kind="refusal").exists()


@pytest.mark.django_db(transaction=True)
def test_a_log_line_cannot_be_forged(app, caplog):
    caplog.set_level(logging.INFO, "mcp_oauth")
    app.site.register(client_name="a\u2028b\x85c\u202ed")
    (line,) = [record.getMessage() for record in caplog.records if record.name == "mcp_oauth"]
    assert "detail='a b cd'" in line


def test_error_reports_hold_no_secret(site, user, settings, monkeypatch):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens = app.connect(user)
    settings.DEBUG_PROPAGATE_EXCEPTIONS = False
    settings.ADMINS = ["ops@site.test"] if django.VERSION >= (6,) else [("Ops", "ops@site.test")]
    handlers = [AdminEmailHandler(include_html=True)]
    monkeypatch.setattr(logging.getLogger("django.request"), "handlers", handlers)
    monkeypatch.setattr(minting, "access_token", lambda *args: 1 / 0)
    monkeypatch.setattr("mcp_oauth.tokens.uses.note", lambda *args: 1 / 0)
    app.site = Site(raise_app_exceptions=False)
    assert app.refresh(tokens).status_code == app.site.call(tokens).status_code == 500
    assert len(mail.outbox) == 2
    for report in mail.outbox:
        text = report.body + report.alternatives[0][0]
        assert "ZeroDivisionError" in text
        secrets = (app.secret, tokens["refresh_token"], tokens["access_token"])
        assert not any(each in text for each in secrets)


def test_each_users_refusal_is_filed_under_their_own_name(site, app, configure):
    users = UserFactory.create_batch(12)
    codes = [app.code(each) for each in users[:2]]
    configure(CAN_AUTHORIZE=lambda **asked: False)
    for each in users:
        app.visit(each)
    for code in codes:
        app.exchange(code)
    for reason, expected in (("not_permitted", users), ("no_longer_permitted", users[:2])):
        rows = AuditEvent.objects.filter(reason=reason).values_list("user", "count")
        assert set(rows) == {(each.pk, 1) for each in expected}
