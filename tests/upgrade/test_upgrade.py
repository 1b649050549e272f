"""From each release to this tree, by the steps in docs/upgrading.md."""

import re
from contextlib import ExitStack

import pytest

from tests.support.http import error, ok
from tests.support.servers import ROOT
from tests.upgrade.databases import scratch_database
from tests.upgrade.deployment import Front, Version, check_out
from tests.upgrade.holdings import REFUSED, Holdings, User, settings_for
from tests.upstream.provider import Provider

pytestmark = pytest.mark.upgrade

# Add the commit of each release.
RELEASES = ["28ea8be"]


@pytest.fixture
def provider():
    with Provider() as running:
        running.lifetime = 280  # Soon enough for `refresh_upstream_tokens` to renew it.
        yield running


@pytest.fixture(params=RELEASES)
def versions(request, tmp_path, provider):
    trees = check_out(request.param, tmp_path / "release"), ROOT
    with scratch_database(tmp_path) as url, ExitStack() as stack:
        yield [Version(tree, url, settings_for(provider), stack) for tree in trees]


def test_nothing_is_lost_and_both_versions_serve(versions, provider):
    old, new = versions
    site = Front()
    old.manage("migrate")
    old.manage("createsuperuser", "--noinput", "--username=operator", "--email=o@site.test")
    old.start()
    site.switch_to(old)
    operator = site.signed_in("operator")
    for_old, for_new = Holdings(site, operator, provider), Holdings(site, operator, provider)

    new.manage("check")
    new.manage("migrate")
    new.manage("makemigrations", "mcp_oauth", "--check", "--dry-run")

    # The old workers have not been restarted.
    for_old.check()
    made_meanwhile = Holdings(site, operator, provider)
    browse_admin(operator)

    new.start()
    site.switch_to(new)
    browse_admin(operator)
    for_new.check()
    made_meanwhile.check()
    made_by_new = Holdings(site, operator, provider)
    take_turns(site, User(site, operator), old, new)
    assert old.workers.output.count("Booting worker") == 1

    # Going back: the old code starts afresh on the new tables.
    old.start()
    site.switch_to(old)
    old.manage("check")
    browse_admin(operator)
    made_by_new.check()


def take_turns(site, user, old, new):
    """Each version refreshes the other's tokens, and sees the replay of one the other spent."""
    for first, second in ((old, new), (new, old)):
        site.switch_to(first)
        app = site.app()
        tokens = user.connect(app)
        for version in (second, first, second):
            site.switch_to(version)
            assert site.accepts(tokens)
            spent, tokens = tokens, ok(app.refresh(tokens))
        site.switch_to(first)
        assert error(app.refresh(spent)) == REFUSED
        site.switch_to(second)
        assert not site.accepts(tokens)
        assert error(app.refresh(tokens)) == REFUSED


def browse_admin(operator):
    """Every list, and the pages of its first and last rows."""

    def links(path, pattern):
        page = operator.get(path, follow_redirects=True)
        assert page.status_code == 200, path
        return list(dict.fromkeys(re.findall(f'href="({pattern})"', page.text)))

    lists = links("/admin/", r"/admin/mcp_oauth/\w+/")
    assert len(lists) >= 6
    opened = 0
    for path in lists:
        rows = links(path, rf"{path}[^/\"]+/change/")
        for row in rows[:1] + rows[-1:]:
            assert operator.get(row).status_code == 200, row
            opened += 1
    assert opened >= 6
