"""A provider's callback that reaches both versions makes one connection."""

import pytest

from tests.support.http import ok, query, visit
from tests.upgrade import test_upgrade as upgrade
from tests.upgrade.holdings import User

pytestmark = pytest.mark.upgrade
provider, versions = upgrade.provider, upgrade.versions


@pytest.mark.parametrize("release", upgrade.RELEASES)
def test_a_callback_that_reaches_both_versions(versions, provider):
    old, new = versions
    site, operator = upgrade.open_site(old)
    new.manage("migrate")
    new.start()
    user, app = User(site, operator), site.app()
    for visits, (first, second) in enumerate([(old, new), (new, old)], 1):
        site.switch_to(second)
        callback = visit(user.go_to_provider(app)).headers["Location"]
        site.switch_to(first)
        code = query(user.browser.get(callback))["code"]
        site.switch_to(second)
        assert user.browser.get(callback).status_code == 400
        if first is new:
            site.switch_to(new)
            assert query(user.browser.get(callback))["code"] == code
        assert site.accepts(ok(app.exchange(code)), "/linked/token")
        assert len(provider.exchanges) == visits
