"""The official Python SDK signs in to stock django-oauth-toolkit, and the site then moves."""

import asyncio
import time

from oauth2_provider.models import Application, RefreshToken

from mcp_oauth.models import AuditEvent, Client, TokenFamily
from tests.adoption import dot, dot_site
from tests.support.http import SCOPES, Site
from tests.support.sdk import SdkClient


def test_a_real_client_notices_nothing(live_server, settings, user, monkeypatch):
    dot.need("registration_source")
    url = live_server.url
    settings.ROOT_URLCONF = "tests.adoption.dot_mcp_site"
    settings.MCP_OAUTH = {"ISSUER": f"{url}/o", "RESOURCES": [f"{url}/mcp"], "SCOPES": SCOPES}
    settings.OAUTH2_PROVIDER = settings.OAUTH2_PROVIDER | {
        "DCR_ENABLED": True,
        "DCR_REGISTRATION_PERMISSION_CLASSES": ["oauth2_provider.dcr.AllowAllDCRPermission"],
        "OAUTH2_PROTECTED_RESOURCE_IDENTIFIER": f"{url}/mcp",
        "OAUTH2_PROTECTED_RESOURCE_AUTHORIZATION_SERVERS": [f"{url}/o"],
    }
    client = SdkClient(f"{url}/mcp", Site(url).browser(user))

    def works(hours_later):
        with monkeypatch.context() as patch, asyncio.Runner() as runner:
            patch.setattr(time, "time", lambda now=time.time: now() + hours_later * 3600)
            return runner.run(client.call("whoami")) == {"username": user.username}

    assert works(0)
    assert (client.consents, RefreshToken.objects.count(), Client.objects.count()) == (1, 1, 0)

    dot.move_in(client=Application.objects.get().client_id, resource=f"{url}/mcp")
    settings.ROOT_URLCONF = dot_site.After
    client.declines = True

    assert works(0)
    assert TokenFamily.objects.get().rotations == 0
    for rotations, hours in enumerate((11, 13), 1):  # DOT's access tokens last ten hours.
        assert works(hours)
        assert TokenFamily.objects.get().rotations == rotations
    assert (client.consents, RefreshToken.objects.count(), Client.objects.count()) == (1, 1, 1)
    assert not AuditEvent.objects.filter(kind="refusal").exists()
