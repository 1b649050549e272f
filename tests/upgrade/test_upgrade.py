"""From each release to this tree, by the steps in docs/upgrading.md."""

import re
from contextlib import ExitStack
from functools import partial

import pytest

from tests.support.http import error, ok
from tests.support.servers import ROOT
from tests.upgrade.databases import scratch_database
from tests.upgrade.deployment import Front, Version, check_out
from tests.upgrade.holdings import REFUSED, Holdings, User
from tests.upgrade.holdings_0_2 import Holdings02
from tests.upgrade.revoking import WAYS_OUT, revoke_across, revoke_during_a_visit
from tests.upstream.provider import Provider

pytestmark = pytest.mark.upgrade

# Add the commit of each release, with all that it can store.
RELEASES = {"28ea8be": Holdings, "f28cc98": Holdings02}


@pytest.fixture
def provider():
    with Provider() as running:
        running.lifetime = 280  # Soon enough for `refresh_upstream_tokens` to renew it.
        yield running


@pytest.fixture
def versions(release, tmp_path, provider):
    trees, settings = (check_out(release, tmp_path / "release"), ROOT), RELEASES[release].settings
    with scratch_database(tmp_path) as url, ExitStack() as stack:
        yield [Version(tree, url, settings(provider), stack) for tree in trees]


def open_site(old):
    site = Front()
    old.manage("migrate")
    old.manage("createsuperuser", "--noinput", "--username=operator", "--email=o@site.test")
    old.start()
    site.switch_to(old)
    return site, site.signed_in("operator")


@pytest.mark.parametrize("release", RELEASES)
def test_nothing_is_lost_and_both_versions_serve(release, versions, provider):
    old, new = versions
    site, operator = open_site(old)
    hand_out = partial(RELEASES[release], site, operator, provider)
    for_old, for_new = hand_out(), hand_out()
    assert old.run("empty_tables") == []

    new.manage("check")
    new.manage("migrate")
    new.manage("makemigrations", "mcp_oauth", "--check", "--dry-run")

    # The old workers have not been restarted.
    for_old.check()
    made_meanwhile = hand_out()
    browse_admin(operator)

    new.start()
    site.switch_to(new)
    browse_admin(operator)
    for_new.check()
    made_meanwhile.check()
    made_by_new = hand_out()
    take_turns(site, User(site, operator), old, new)
    revoke_during_a_visit(site, operator, old, new)
    assert old.workers.output.count("Booting worker") == 1

    # Going back: the old code starts afresh on the new tables.
    old.start()
    site.switch_to(old)
    old.manage("check")
    browse_admin(operator)
    made_by_new.check()


@pytest.mark.parametrize("release", list(RELEASES)[1:])  # 0.1 had neither filters nor assertions.
def test_what_one_version_revokes_is_revoked_for_both(versions):
    old, new = versions
    site, operator = open_site(old)
    new.manage("migrate")
    new.start()
    for way_out in WAYS_OUT:
        revoke_across(site, operator, way_out, by=old, seen_by=new)
        revoke_across(site, operator, way_out, by=new, seen_by=old)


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
