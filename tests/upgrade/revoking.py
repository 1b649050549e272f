"""What one version revokes is revoked for the other, with all that was under way."""

import uuid

from tests.company.idp import Device
from tests.support.http import App, error, ok
from tests.upgrade.holdings import REFUSED, User, back_from
from tests.upgrade.holdings_0_2 import Vouching, company_app, team_url

# The filters of `revoke_connections`, or none for a new password.
WAYS_OUT = [(), ("user",), ("client",), ("user", "client"), ("resource",), ("user", "resource")]


def revoke_across(site, operator, way_out, *, by, seen_by):
    site.switch_to(seen_by)
    user, app, url = User(site, operator), company_app(site), team_url(uuid.uuid4().hex)
    code, device = user.code(app, resource=url), Device(app, resource=url)
    user.answer(device.link)
    connection = ok(app.exchange(user.code(app, resource=url)))
    presenters = [app] if "client" in way_out else [app, App(site, None)]
    used = [Vouching(each, user, age=10, resource=url) for each in presenters]
    unsent = [Vouching(each, user, age=5, resource=url) for each in presenters]
    held = [connection, *(ok(each.redeem()) for each in used)]
    assert all(site.accepts(each, url) for each in held)

    named = {"user": user.name, "client": app.client_id, "resource": url}
    if way_out:
        assert by.run("revoke_connections", **{key: named[key] for key in way_out}) == len(held)
    else:
        by.run("change_password", user.name)

    for version in (seen_by, by):
        site.switch_to(version)
        where = f"{way_out or 'password'} by {by.tree}, seen by {version.tree}"
        assert not any(site.accepts(each, url) for each in held), where
        assert error(device.poll()) == (400, "access_denied"), where
        answers = [app.refresh(connection), app.exchange(code)]
        answers += [each.redeem() for each in used + unsent]
        assert [error(each) for each in answers] == [REFUSED] * len(answers), where
    for version in (seen_by, by):
        site.switch_to(version)
        for each in presenters:
            assert site.accepts(ok(Vouching(each, user, age=-2, resource=url).redeem()), url)


def revoke_during_a_visit(site, operator, old, new):
    """The new version ends a visit to a provider that the old one began, and no later one."""
    site.switch_to(old)
    user, app = User(site, operator), site.app()
    before = user.go_to_provider(app)
    new.run("revoke_connections", user=user.name)
    after = user.go_to_provider(app)
    site.switch_to(new)
    assert {"code", "error"} & set(back_from(before, user.browser)) == {"error"}
    assert site.accepts(user.come_back(app, after), "/linked/token")
