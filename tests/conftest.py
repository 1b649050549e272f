from datetime import timedelta
from functools import cache

import pytest
import time_machine
from cryptography.hazmat.primitives import serialization
from django.utils import timezone

from mcp_oauth.keys import signing
from tests.site.fetcher import Fetcher
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, SCOPES, App, Site
from tests.support.records import command
from tests.upstream.provider import Provider

collect_ignore = ["hosts"]  # Each has settings of its own, and so a process of its own.
_parse_key_once = cache(serialization.load_pem_private_key)


@pytest.fixture
def configure(settings):
    """Change some keys of MCP_OAUTH."""

    def configure(**changes):
        settings.MCP_OAUTH = {**settings.MCP_OAUTH, **changes}

    return configure


@pytest.fixture
def site(db, configure, settings):
    """The site in this process, with two resources and three scopes."""
    configure(SCOPES=SCOPES, RESOURCES=[f"{ISSUER}/mcp", f"{ISSUER}/other"])
    settings.DEBUG_PROPAGATE_EXCEPTIONS = True
    return Site()


@pytest.fixture
def plain_urls(settings):
    settings.ROOT_URLCONF = "tests.site.plain_urls"


@pytest.fixture(params=["jwt", "opaque"])
def token_format(request, configure):
    configure(ACCESS_TOKEN_FORMAT=request.param)
    return request.param


@pytest.fixture
def user(db):
    return UserFactory()


@pytest.fixture
def superuser(db):
    return UserFactory(is_staff=True, is_superuser=True)


@pytest.fixture
def app(site):
    return site.app()


@pytest.fixture
def tokens(app, user):
    return app.connect(user)


@pytest.fixture
def advance():
    """Stop the clock, and move it on by a timedelta's arguments."""
    with time_machine.travel(timezone.now(), tick=False) as clock:
        yield lambda **span: clock.shift(timedelta(**span))


@pytest.fixture(autouse=True)
def fetcher(monkeypatch):
    monkeypatch.setattr(Fetcher, "documents", {})
    monkeypatch.setattr(Fetcher, "fetched", [])
    return Fetcher


@pytest.fixture(autouse=True)
def spare_keys(monkeypatch, _made=[]):  # noqa: B006
    """Each test gets real RSA keys, but the same ones as the test before: they are slow to make,
    and as slow to parse."""
    generate, unused = signing.generate, list(_made)

    def reuse(algorithm):
        if algorithm != "RS256":
            return generate(algorithm)
        if not unused:
            _made.append(generate(algorithm))
            return _made[-1]
        return unused.pop(0)

    monkeypatch.setattr(signing, "generate", reuse)
    monkeypatch.setattr(serialization, "load_pem_private_key", _parse_key_once)


@pytest.fixture
def introspect(site):
    """Ask about a token, as the server of these resources."""

    def introspect(tokens, *resources, **form):
        bound = [f"--resource={each}" for each in resources or [f"{ISSUER}/mcp"]]
        made = command("mcp_clients", "setup", "--introspect", *bound, "--json")
        server = App(site, made["client_id"], made["client_secret"])
        return server.post("/oauth/introspect", token=tokens["access_token"], **form)

    return introspect


@pytest.fixture
def provider():
    with Provider() as running:
        yield running


@pytest.fixture
def use_provider(site, configure, provider):
    def use(backend=None, **options):
        resource = {"URL": f"{ISSUER}/mcp", "UPSTREAM": "acme"}
        resources = [resource | ({"BACKEND": backend} if backend else {}), f"{ISSUER}/other"]
        configure(UPSTREAMS={"acme": provider.settings(**options)}, RESOURCES=resources)

    use()
    return use
