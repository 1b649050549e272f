"""Two customers at once on a real server, where threads and second connections come into play."""

import asyncio
import json
import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from types import SimpleNamespace

import jwt
import pytest
from django.conf import settings
from django.db import connection
from django.utils import timezone

from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import Client, Token, TokenFamily, UpstreamSession
from project.notes.models import Note
from tests.console.conftest import ADMIN
from tests.hosts.tenants.customers import NAMES, Customer, manage
from tests.hosts.tenants.urls import EVENTS, ticks
from tests.support.factories import PASSWORD
from tests.support.http import ok, query
from tests.support.records import claims_of, family_of, row_of
from tests.support.sdk import SdkClient
from tests.support.servers import Process, at_once, free_port, site_environment
from tests.upstream.provider import Provider
from tests.upstream.test_proxy import Backend

GUARD = "mcp_oauth.middleware.GuardMiddleware"
ATOMIC = {"ATOMIC_REQUESTS": True}
POOL = {"OPTIONS": {"pool": {"min_size": 1, "max_size": 2, "timeout": 20}}}
# Those with ATOMIC_REQUESTS have no GuardMiddleware, which works before the transaction.
DATABASES = {"asgi": {}, "asgi pool": ATOMIC | POOL, "wsgi": ATOMIC | {"CONN_MAX_AGE": 60}}


def only(*kinds):
    return pytest.mark.parametrize("server", kinds, indirect=True)


@pytest.fixture(scope="module")
def servers():
    """Each is started when it is first needed, and then kept."""
    with ExitStack() as stack:
        provider, backend = stack.enter_context(Provider()), stack.enter_context(Backend())
        running = {}

        def get(kind):
            if kind not in running:
                running[kind] = start(stack, kind, provider, backend)
            return running[kind]

        yield get


def start(stack, kind, provider, backend):
    port = free_port()
    issuer = f"http://{{tenant}}.localhost:{port}"
    options = {
        "RESOURCES": [
            f"{issuer}/mcp",
            {"URL": f"{issuer}/linked", "UPSTREAM": "acme"},
            {
                "URL": f"{issuer}/gateway",
                "BACKEND": backend.url,
                "FORWARD_IDENTITY": True,
            },
        ],
        "UPSTREAMS": {"acme": provider.settings()},
        "STREAM_RECHECK_SECONDS": 1,
        "SLIDING_EXPIRY": True,
        "SIGNING_ALGORITHM": "EdDSA",
    }
    changes = {"DATABASE": DATABASES[kind]}
    if DATABASES[kind]:  # The tenants' settings put their own middleware first.
        changes["MIDDLEWARE"] = [each for each in settings.MIDDLEWARE[1:] if each != GUARD]
    env = site_environment(issuer, options, changes)
    env["DJANGO_SETTINGS_MODULE"] = f"{__package__}.settings"
    command = ["uvicorn", "project.asgi:application", "--port", port, "--no-access-log"]
    if kind == "wsgi":
        command = ["gunicorn", "project.wsgi", "--preload", "--threads", 4]
        command += ["-b", f"127.0.0.1:{port}", "-c", "python:tests.support.gunicorn_config"]
    process = stack.enter_context(Process([sys.executable, "-m", *command], port, env))
    options = json.loads(env["TEST_SETTINGS"])["MCP_OAUTH"]
    return SimpleNamespace(
        kind=kind, process=process, options=options, provider=provider, backend=backend
    )


@pytest.fixture(params=DATABASES)
def server(request, servers, settings):
    running = servers(request.param)
    settings.MCP_OAUTH, settings.SECURE_SSL_REDIRECT = running.options, False
    before = len(running.process.output)
    yield running
    assert "Traceback" not in running.process.output[before:]
    connection.set_schema_to_public()
    assert not (TokenFamily.objects.exists() or Client.objects.exists())


@pytest.fixture
def customers(server):
    return [Customer(name, server.process.port) for name in NAMES]


def connect(customer, path):
    """Also by way of the provider, if the resource has one."""
    app, browser = customer.site.app(), customer.browser()
    url = browser.approve(app.authorize_url(resource=customer.url + path))
    while not url.startswith(app.redirect_uri):
        url = browser.get(url).headers["Location"]
    return ok(app.exchange(query(url)["code"]))


def call_at_once(customers, tokens, path, **options):
    pairs = zip(customers, tokens, strict=True)
    return at_once(*(lambda c=c, t=t: c.site.call(t, path, **options) for c, t in pairs))


@only("asgi", "wsgi")
def test_both_connect_through_the_sdk(customers):
    async def work(customer):
        browser = customer.site.browser()
        client = SdkClient(
            customer.resource,
            browser,
            lambda url: browser.approve(url, customer.username, PASSWORD),
        )
        await client.call("add_note", text=customer.name)
        return [(await client.call("whoami"))["username"] for _call in range(3)]

    async def both():
        return await asyncio.gather(*map(work, customers))

    assert asyncio.run(both()) == [[each.username] * 3 for each in customers]
    keys = []
    for customer in customers:
        with customer.schema():
            assert list(Note.objects.values_list("author", "text")) == [(1, customer.name)]
            keys.append(set(Token.objects.values_list("pk", "application", "family__user")))
    assert keys[0] == keys[1] != set()


@pytest.mark.parametrize(
    ("server", "path"),
    [("wsgi", "/mcp/ticks"), ("asgi pool", "/mcp/async-ticks"), ("asgi", "/gateway")],
    indirect=["server"],
)
def test_a_revocation_cuts_its_own_stream_alone(server, customers, path):
    server.backend.respond = lambda request: (200, ticks(), EVENTS)
    red, blue = customers

    with ExitStack() as stack:

        def listen(customer):
            tokens = connect(customer, "/" + path.split("/")[1])
            headers = {"Authorization": f"Bearer {tokens['access_token']}"}
            response = stack.enter_context(customer.site.http.stream("POST", path, headers=headers))
            assert response.status_code == 200
            lines = response.iter_lines()
            next(lines)
            return lines

        def cut(customer, lines):
            with customer.schema():
                assert revoke_connections(user=customer.user) == 1
            assert "data: inf" not in list(lines)
            return time.time()

        # The watching thread starts in red's schema.
        first, lasting = listen(red), listen(blue)
        cut(red, first)
        # Blue's has been through a whole round of checks once another of red's is cut.
        checked = cut(red, listen(red))
        assert any(float(line[6:]) > checked for line in lasting if line)
        cut(blue, lasting)


@only("asgi pool", "wsgi")
def test_bookkeeping_and_sliding_outlive_a_rollback(customers):
    tokens = [each.connect() for each in customers]
    now = timezone.now()
    for customer in customers:
        with customer.schema():
            aged = {"created": now - timedelta(minutes=50), "expires": now + timedelta(minutes=10)}
            Token.objects.filter(kind="access").update(**aged)
    answers = call_at_once(customers, tokens, "/mcp/drf")
    for customer, own, answer in zip(customers, tokens, answers, strict=True):
        assert ok(answer)["user"] == customer.username
        successor = answer.headers["X-New-Access-Token"]
        assert claims_of({"access_token": successor})["iss"] == customer.url
        with customer.schema():
            assert not Note.objects.exists()
            used = row_of(own["access_token"])
            assert used.last_used_at >= now and used.family.last_used_at >= now
            assert row_of(successor).slid_from == used.pk
        assert [each.site.accepts(successor) for each in customers] == [
            each is customer for each in customers
        ]


def test_upstream_tokens_are_renewed_at_home(server, customers):
    provider = server.provider
    tokens = [connect(each, "/linked") for each in customers]
    views = ["drf", "sync", "public", *["async"] * (server.kind == "asgi")]
    for view in views:
        before = provider.issued
        for customer in customers:
            with customer.schema():
                assert UpstreamSession.objects.update(expires_at=timezone.now()) == 1
        for number, (customer, own) in enumerate(zip(customers, tokens, strict=True), before + 1):
            renewed = ok(customer.site.call(own, f"/linked/{view}"))["token"]
            assert renewed == f"upstream-access-{number}"
        stored = [ok(each)["token"] for each in call_at_once(customers, tokens, f"/linked/{view}")]
        assert stored == [f"upstream-access-{before + n}" for n in (1, 2)]


@only("asgi")
def test_upstream_tokens_are_renewed_from_cron(server, customers):
    for customer in customers:
        connect(customer, "/linked")
        with customer.schema():
            UpstreamSession.objects.update(expires_at=timezone.now())
    assert manage("all_tenants_command refresh_upstream_tokens").count("Renewed 1,") == 2


def test_the_gateway_signs_with_each_customers_key(server, customers):
    server.backend.respond = lambda request: (200, {"as": request.headers["X-Identity-Token"]}, {})
    tokens = [connect(each, "/gateway") for each in customers]
    answers = call_at_once(customers, tokens, "/gateway")
    for customer, answer in zip(customers, answers, strict=True):
        (key,) = ok(customer.site.http.get("/.well-known/jwks.json"))["keys"]
        checks = {"issuer": customer.url, "options": {"verify_aud": False}}
        claims = jwt.decode(ok(answer)["as"], jwt.PyJWK(key), **checks)
        assert claims["params"] == {"tenant": customer.name}
    crossed = call_at_once(customers, tokens[::-1], "/gateway")
    assert [each.status_code for each in crossed] == [401, 401]


@only("asgi pool")
def test_each_console_has_its_own_connections(customers):
    red, blue = customers
    tokens, families = {each: each.connect() for each in customers}, {}
    for customer in customers:
        with customer.schema():
            families[customer] = str(family_of(tokens[customer]).pk)
    browser = red.browser()
    for model in ("client", "token", "signingkey", "auditevent", "tokenfamily"):
        page = browser.get(f"{ADMIN}/{model}/")
        assert (page.status_code, "blue" in page.text) == (200, False), model
    assert families[red] in page.text
    assert browser.get(f"{ADMIN}/tokenfamily/{families[blue]}/revoke/").status_code == 404
    confirmation = browser.get(f"{ADMIN}/tokenfamily/{families[red]}/revoke/")
    assert browser.submit(confirmation).status_code == 302
    assert [each.site.accepts(tokens[each]) for each in customers] == [False, True]


@only("asgi")
def test_the_doctor_examines_one_customer(customers):
    red, blue = customers
    manage("tenant_command reap_tokens --schema=red")
    for customer, reaper in ((red, "Last ran"), (blue, "It has not run")):
        report = manage(f"tenant_command mcp_doctor {customer.resource} --schema={customer.name}")
        assert f"Reaper: {reaper}" in report and "FAIL" not in report
        assert customer.url in report.partition(customer.resource)[2]
