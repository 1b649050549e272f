"""The TypeScript SDK uses public tools at the gateway, signs in, and carries on."""

from types import SimpleNamespace

import pytest

from tests.support.servers import free_port, live_site
from tests.tooling.node import run

pytestmark = [pytest.mark.tooling, pytest.mark.django_db(transaction=True)]


def test_public_tools_and_then_a_sign_in(user, sdk_backend):
    port = free_port()
    url = f"http://127.0.0.1:{port}/mcp"
    resource = {"URL": f"{url}/", "BACKEND": sdk_backend, "PUBLIC_TOOLS": ["hello"]}
    with live_site({"RESOURCES": [resource]}, port=port) as site:
        browser = site.browser(user)
        person = SimpleNamespace(admin=browser, approve=browser.approve)
        run(person, "public_tools.mjs", url, "legacy")
        run(person, "public_tools.mjs", f"{url}/?a=1", "auto")
