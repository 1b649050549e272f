"""Admin gives the operator's name and a badge to what VERIFIED_CLIENTS vouches for."""

import re
from datetime import timedelta

import pytest

from mcp_oauth.models import ToolCall
from tests.console.conftest import ADMIN
from tests.support.records import family_of

KNOWN = "https://known.test/callback"
BADGE = '<span class="mcp-verified"'


@pytest.fixture
def connect(site, configure, user):
    configure(VERIFIED_CLIENTS={KNOWN: "Known & Co"}, CALL_LOG=True)

    def connect(name, *uris):
        app = site.app(client_name=name, redirect_uris=list(uris))
        family = family_of(app.connect(user))
        app.visit(user, response_type="token")
        ToolCall.objects.create(family=family, client_id=app.client_id, duration=timedelta())
        return family

    return connect


def pages_naming(family):
    paths = ["overview", "client", "tokenfamily", "token", "auditevent", "toolcall"]
    paths += [f"client/{family.client_id}/{page}" for page in ("change", "revoke", "delete")]
    paths += [f"tokenfamily/{family.pk}/{page}" for page in ("change", "revoke")]
    paths += [f"token/{family.tokens.first().pk}/change"]
    return [f"{ADMIN}/{path}/" for path in paths]


def test_a_verified_client_is_named_by_the_operator(connect, operator):
    urls = pages_naming(connect("own name", KNOWN))
    urls += [f"{ADMIN}/{name}/?q=%26+co" for name in ("client", "tokenfamily", "toolcall")]
    for url in urls:
        assert f"Known &amp; Co {BADGE}" in operator.get(url).text, url


@pytest.mark.parametrize("name", [f"Known & Co {BADGE}>Verified</span>", "Known & Co Verified"])
def test_no_name_earns_the_badge(connect, operator, name):
    for url in pages_naming(connect(name, "https://other.test/callback", KNOWN)):
        page = operator.get(url).text
        assert "Known &amp; Co" in page and BADGE not in page, url


def test_a_family_is_verified_by_the_redirect_that_it_used(connect, operator):
    connect("own name", KNOWN, "https://other.test/callback")
    for name, is_verified in (("tokenfamily", True), ("toolcall", True), ("client", False)):
        assert (BADGE in operator.get(f"{ADMIN}/{name}/").text) == is_verified, name


def test_the_overview_counts_namesakes_apart(connect, operator):
    for name in ("Known & Co", "Known & Co", "another name"):
        connect(name, KNOWN)
    connect("Known & Co", "https://other.test/callback", KNOWN)
    connect("Known & Co", "https://other.test/callback")
    table = operator.get(f"{ADMIN}/overview/").text.partition("Use by client")[2]
    rows = re.findall(r"<td>(\d+)</td>\s*<td>(.*)", table)
    assert [(count, BADGE in name) for count, name in rows] == [("3", True), ("2", False)]
