"""npm's oidc-provider upstream, and the official SDK as the client."""

import asyncio
from concurrent.futures import ThreadPoolExecutor

import pytest
from django.db import connections
from django.utils import timezone

from mcp_oauth.models import UpstreamSession
from tests.support.http import ok, query
from tests.support.sdk import SdkClient
from tests.support.servers import Process, at_once, free_port, live_site
from tests.tooling.node import FOLDER, NODE
from tests.upstream.provider import SECRET

pytestmark = [pytest.mark.tooling, pytest.mark.django_db(transaction=True)]


def through_provider(browser, url):
    """Consent here, sign in and consent there, and return the redirect to the client."""
    url = browser.approve(url)
    while "/oauth/callback" not in url:
        response = browser.get(url)
        if response.status_code == 200:
            response = browser.submit(response, login="account-1", password="any")
        url = str(response.url.join(response.headers["Location"]))
    return browser.get(url).headers["Location"]


def expire():
    def update():  # In a thread of its own, as the caller's may be running an event loop.
        UpstreamSession.objects.update(expires_at=timezone.now(), retry_at=None)
        connections.close_all()

    with ThreadPoolExecutor(1) as thread:
        thread.submit(update).result()


def test_sign_in_rotate_and_recover(user):
    port, provider_port = free_port(), free_port()
    url, issuer = f"http://127.0.0.1:{port}", f"http://127.0.0.1:{provider_port}"
    upstream = {"ISSUER": issuer, "CLIENT_ID": "site", "CLIENT_SECRET": SECRET}
    config = {
        "UPSTREAMS": {"idp": upstream | {"SCOPES": ["offline_access"]}},
        "RESOURCES": [{"URL": url + path, "UPSTREAM": "idp"} for path in ("/mcp", "/mcp/server")],
    }
    command = [NODE, "provider.mjs", provider_port, f"{url}/oauth/callback"]
    with (
        Process(command, provider_port, cwd=FOLDER) as provider,
        live_site(config, workers=4, port=port) as site,
    ):
        browser = site.browser(user)
        client = SdkClient(f"{url}/mcp/server", browser, lambda url: through_provider(browser, url))

        async def working_token():
            token = (await client.call("upstream_token"))["token"]
            assert ok(site.call(token, f"{issuer}/me")) == {"sub": "account-1"}
            return token

        async def story():
            seen = {await working_token()}
            for _ in range(2):  # The second succeeds only with the rotated refresh token.
                expire()
                seen.add(await working_token())
            assert (len(seen), client.consents) == (3, 1)
            site.http.post(f"{issuer}/revoke-every-grant")
            expire()
            await working_token()
            assert client.consents == 2

        asyncio.run(story())

        app = site.app()
        tokens = ok(app.exchange(query(through_provider(browser, app.authorize_url()))["code"]))
        expire()
        answers = at_once(*[lambda: ok(site.call(tokens, "/mcp/upstream"))["token"]] * 16)
        assert len(set(answers)) == 1
        assert provider.output.count("granted refresh_token") == 3
