"""No frame's local variables show a secret, whichever way a request came in."""

import asyncio
import traceback

import httpx2
import pytest
from django.core.management import call_command
from django.test import RequestFactory
from rest_framework.views import APIView

from mcp_oauth.contrib import drf, fastmcp, mcp, mcpz
from mcp_oauth.guard import protect
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.upstream import Credential
from mcp_oauth.upstream.remote import RemoteTokens
from tests.console.conftest import ADMIN
from tests.support.http import ISSUER, VERIFIER
from tests.support.servers import ROOT, wait_for
from tests.upstream.conftest import link, to_callback

pytestmark = pytest.mark.django_db(transaction=True)


def broken(*args, **kwargs):
    raise ZeroDivisionError


def captured(error):
    """What Sentry or Django's report would show of our frames and all that they called."""
    shown, is_below_us = [], False
    for frame, _ in traceback.walk_tb(error.__traceback__):
        file = frame.f_code.co_filename
        is_below_us |= file.startswith(str(ROOT / "mcp_oauth"))
        if is_below_us and not file.startswith(str(ROOT / "tests")):
            shown.append(repr(frame.f_locals))
    earlier = error.__cause__ or error.__context__
    return " ".join(shown) + (captured(earlier) if earlier else "")


def assert_hidden(act, *secrets, error=ZeroDivisionError):
    with pytest.raises(error) as caught:
        act()
    report = captured(caught.value)
    assert report
    assert [each for each in secrets if each in report] == []


def request_with(token):
    return RequestFactory().post(
        "/mcp", HTTP_AUTHORIZATION=f"Bearer {token}", HTTP_HOST="site.test"
    )


def through_asgi(app, token):
    async def call():
        transport = httpx2.ASGITransport(mcp.protect_asgi(app))
        async with httpx2.AsyncClient(transport=transport) as http:
            await http.post(f"{ISSUER}/mcp", headers={"Authorization": f"Bearer {token}"})

    asyncio.run(call())


GUARDS = {
    "sync view": lambda site, token: site.call(token),
    "async view": lambda site, token: site.call(token, "/mcp/async"),
    "DRF": lambda site, token: APIView.as_view(authentication_classes=[drf.BearerAuthentication])(
        request_with(token)
    ),
    "django-mcpz": lambda site, token: mcpz.bearer_auth()(request_with(token)),
    "ASGI": lambda site, token: through_asgi(None, token),
    "SDK": lambda site, token: asyncio.run(mcp.TokenVerifier().verify_token(token)),
    "FastMCP": lambda site, token: asyncio.run(fastmcp.TokenVerifier().verify_token(token)),
}


@pytest.mark.parametrize("guard", GUARDS)
def test_a_failure_in_the_guard(site, tokens, monkeypatch, guard):
    monkeypatch.setattr("mcp_oauth.tokens.uses.note", broken)
    assert_hidden(lambda: GUARDS[guard](site, tokens["access_token"]), tokens["access_token"])


def test_a_failure_before_the_token_is_marked_as_secret(site, tokens, monkeypatch):
    monkeypatch.setattr("mcp_oauth.http.credentials.Secret", broken)
    assert_hidden(lambda: site.call(tokens["access_token"]), tokens["access_token"])


def test_a_failure_behind_the_guard_while_a_token_slides(app, user, configure, advance):
    async def asgi_app(scope, receive, send):
        broken()

    def view(request):
        own_local = "kept for the host"
        broken(own_local)

    configure(SLIDING_EXPIRY=True)
    token = app.connect(user)["access_token"]
    advance(minutes=31)
    assert_hidden(lambda: through_asgi(asgi_app, token), "eyJ")
    assert_hidden(lambda: protect(view)(request_with(token)), "eyJ")
    with pytest.raises(ZeroDivisionError) as caught:
        protect(view)(request_with(token))
    assert caught.traceback[-2].locals["own_local"] == "kept for the host"
    assert protect(lambda request: None)(request_with(token)) is None


def test_a_failure_at_an_endpoint(site, user, monkeypatch):
    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens, code, browser = app.connect(user), app.code(user), site.browser(user)
    page = browser.get(app.authorize_url(state="private-state"))
    monkeypatch.setattr("mcp_oauth.storage.audit.announce_on_commit", broken)
    secrets = (app.secret, code, VERIFIER, tokens["refresh_token"], "eyJ")
    assert_hidden(lambda: app.exchange(code), *secrets)
    assert_hidden(lambda: app.refresh(tokens), *secrets)
    assert_hidden(lambda: app.revoke(tokens["refresh_token"]), *secrets)
    assert_hidden(lambda: browser.submit(page, allow="1"), "Authorization(")


class Timeout(BaseException):
    """As gevent's is."""


@pytest.mark.parametrize(
    "kind", [SystemExit, KeyboardInterrupt, asyncio.CancelledError, GeneratorExit, Timeout]
)
def test_a_request_that_is_cut_short(site, user, monkeypatch, kind):
    def cut_short(*args, **kwargs):
        raise kind

    @conceals
    async def in_a_coroutine(secret):
        cut_short()

    app = site.app(token_endpoint_auth_method="client_secret_post")
    tokens = app.connect(user)
    monkeypatch.setattr("mcp_oauth.storage.audit.announce_on_commit", cut_short)
    monkeypatch.setattr("mcp_oauth.tokens.uses.note", cut_short)
    assert_hidden(lambda: app.refresh(tokens), app.secret, tokens["refresh_token"], error=kind)
    assert_hidden(lambda: site.call(tokens), tokens["access_token"], error=kind)
    assert_hidden(lambda: in_a_coroutine(app.secret).send(None), app.secret, error=kind)


def test_a_failure_in_the_console(site, user, tokens, superuser, monkeypatch):
    browser = site.browser(superuser)
    form = browser.get(f"{ADMIN}/token/find/")
    monkeypatch.setattr("mcp_oauth.admin.forms.digest", broken)
    assert_hidden(lambda: browser.submit(form, token=tokens["access_token"]), "eyJ")
    monkeypatch.setattr("mcp_oauth.storage.audit.announce_on_commit", broken)
    monkeypatch.setenv("KEY", key := "imported-key-of-some-length")
    words = ["create", "--name=k", f"--user={user.username}", "--from-env=KEY"]
    assert_hidden(lambda: call_command("mcp_api_keys", *words), key)


@pytest.mark.parametrize("path", ["/mcp/upstream", "/mcp/upstream-async"])
def test_a_failure_over_a_providers_token(site, app, user, use_provider, monkeypatch, path):
    tokens = link(app, user)
    monkeypatch.setattr("mcp_oauth.upstream.vault._owner", broken)
    assert_hidden(lambda: site.call(tokens, path), "upstream-access", "upstream-refresh")


def test_a_failure_at_the_callback(site, app, user, use_provider, monkeypatch):
    browser = site.browser(user)
    callback = to_callback(browser, app)
    monkeypatch.setattr("mcp_oauth.upstream.vault.columns", broken)
    assert_hidden(lambda: browser.get(callback), "upstream-access", "upstream-refresh")


def test_a_failure_in_the_proxy(site, app, user, use_provider, provider, monkeypatch):
    use_provider(backend=provider.url)
    tokens = link(app, user)
    monkeypatch.setattr("httpx2.AsyncClient.send", broken)
    assert_hidden(lambda: site.call(tokens, "/mcp"), "upstream-access", tokens["access_token"])


def test_a_failure_in_a_renewal_thread(
    site, app, user, use_provider, provider, monkeypatch, caplog
):
    provider.lifetime = 10
    tokens = link(app, user)
    monkeypatch.setattr("mcp_oauth.upstream.vault.columns", broken)
    monkeypatch.setattr("mcp_oauth.upstream.renewal.WAIT_SECONDS", 0.5)
    site.call(tokens, "/mcp/upstream")
    logged = wait_for(lambda: [each.exc_info[1] for each in caplog.records if each.exc_info])
    assert "upstream-refresh" not in captured(logged[0])


def test_a_failure_in_another_process(monkeypatch):
    monkeypatch.setattr("httpx2.Client.send", broken)
    remote, tsid = RemoteTokens(ISSUER, "id", "the-secret"), "0" * 32
    rejected = Credential("refused-token")
    assert_hidden(lambda: remote.get_valid_token(tsid, rejected=rejected), "refused-token")
    assert_hidden(
        lambda: asyncio.run(remote.aget_valid_token("a-bearer")), "a-bearer", error=TypeError
    )


def test_a_coroutine_that_passed_the_exception_on_lives_on():
    async def worker(result, resume):
        try:
            broken()
        except ZeroDivisionError as error:
            result.set_exception(error)
        await resume.wait()
        return "alive"

    @conceals
    async def ours(result):
        await result

    async def main():
        result, resume = asyncio.Future(), asyncio.Event()
        task = asyncio.create_task(worker(result, resume))
        with pytest.raises(ZeroDivisionError):
            await ours(result)
        resume.set()
        return await task

    assert asyncio.run(main()) == "alive"
