"""Six providers, from sign-in through refresh. Every URL is the stand-in's."""

import httpx2
import pytest

from mcp_oauth.models import UpstreamIdentity
from tests.support.http import ok
from tests.upstream import vendors
from tests.upstream.conftest import credential_of, link, upstream_token

ALL = ["Atlassian", "Dropbox", "Linear", "Notion", "Salesforce", "Snowflake"]
pytestmark = pytest.mark.usefixtures("advance")


@pytest.fixture
def provider(vendor):
    with getattr(vendors, vendor)() as running:
        yield running


def admit(claims):
    return claims["sub"] == "the-user"


@pytest.mark.parametrize("sign_in", [False, True])
@pytest.mark.parametrize("vendor", ALL)
def test_with_a_preset(site, app, user, provider, use_provider, advance, vendor, sign_in):
    use_provider(PRESET=vendor.lower(), SIGN_IN=sign_in, ADMIT=admit)
    tokens = link(app, None if sign_in else user)
    assert [each.subject for each in UpstreamIdentity.objects.all()] == ["the-user"] * sign_in
    assert sign_in or "/userinfo" not in provider.paths
    for number in (1, 2, 3):
        assert upstream_token(site, tokens) == f"upstream-access-{number}"
        if vendor == "Salesforce":
            assert credential_of(tokens).fields == {"instance_url": "https://org.test"}
        advance(hours=1)
        tokens = ok(app.refresh(tokens))


@pytest.mark.parametrize("vendor", ALL)
def test_with_a_hook(site, app, provider, use_provider, vendor):
    def identify(access_token, fields):
        def ask(method, **options):
            headers = {"Authorization": f"Bearer {access_token}", "Notion-Version": "2025-09-03"}
            url = f"{provider.url}/userinfo"
            return httpx2.request(
                method, url, headers=headers, trust_env=False, verify=False, **options
            ).json()

        subjects = {
            "Atlassian": lambda: ask("GET")["account_id"],
            "Dropbox": lambda: ask("POST")["account_id"],
            "Linear": lambda: ask("POST", json={"query": "{viewer{id}}"})["data"]["viewer"]["id"],
            "Notion": lambda: ask("GET")["bot"]["owner"]["user"]["id"],
            "Salesforce": lambda: ask("GET")["sub"],
            "Snowflake": lambda: fields["username"],
        }
        return {"sub": subjects[vendor](), "by": "hook"}

    def admit_from_hook(claims):
        return claims == {"sub": "the-user", "by": "hook"}

    use_provider(PRESET=vendor.lower(), SIGN_IN=True, ADMIT=admit_from_hook, IDENTIFY=identify)
    assert site.accepts(link(app, None))


@pytest.mark.parametrize(("text", "status"), [("refresh_token is invalid", 401), ("other", 502)])
@pytest.mark.parametrize("vendor", ["Atlassian"])
def test_atlassian_ends_a_grant(site, app, user, provider, use_provider, advance, text, status):
    use_provider(PRESET="atlassian")
    provider.lifetime = 60
    tokens = link(app, user)
    provider.failure = (403, {"error": "unauthorized_client", "error_description": text})
    advance(seconds=60)
    assert site.call(tokens, "/mcp/upstream").status_code == status
