"""What release 0.2 can store, beyond what 0.1 could."""

import time
import uuid
from types import SimpleNamespace

import jwt

from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from tests.company.idp import Device, device_app, id_jag, redeem, trusted
from tests.support.http import CALLBACK, ISSUER, App, error, ok, query
from tests.support.servers import ROOT
from tests.upgrade.holdings import JWKS, LINKED, REFUSED, Holdings, User

PLATFORM = "https://platform.test"
CHOICE = {"project": "Apollo", "regions": ["n", "s"]}


def team_url(name):
    return f"{ISSUER}/teams/{name}/mcp"


def company_app(site):
    """It may use every grant that a user has."""
    grants = ["authorization_code", "refresh_token", DEVICE_CODE, JWT_BEARER]
    return site.app(token_endpoint_auth_method="client_secret_post", grant_types=grants)


class Vouching:
    """An issuer's word for a user, and the client that presents it."""

    def __init__(self, app, user, age=10, resource=None):
        self.app, self.resource = app, resource
        is_workload = app.client_id is None
        shape = {"iss": PLATFORM, "typ": None} if is_workload else {}
        subject = SimpleNamespace(username=user.name)
        self.jwt = id_jag(app, subject, iat=int(time.time()) - age, **shape)

    def redeem(self):
        return redeem(self.app, self.jwt, resource=self.resource)


class Holdings02(Holdings):
    @classmethod
    def settings(cls, provider):
        earlier = super().settings(provider)
        return earlier | {
            "RESOURCES": [*earlier["RESOURCES"], team_url("{team}")],
            "CONSENT_FORM": "host_hooks.Choose",
            "CAN_AUTHORIZE": "host_hooks.can_authorize",
            "OPENID_CLAIMS": "host_hooks.describe",
            "DEVICE_FLOW": True,
            "TRUSTED_ISSUERS": {
                "corp": trusted(USER="host_hooks.by_username"),
                "ci": trusted(USER="host_hooks.by_username", ISSUER=PLATFORM, KIND="workload"),
            },
        }

    def _kinds(self):
        return [
            *super()._kinds(),
            self._devices(),
            self._assertions(company_app(self.site)),
            self._assertions(App(self.site, None)),
            self._outdated_assertions(),
            self._contexts(),
            self._ticked_scopes(),
            self._customers(),
            self._lost_answers(),
            self._openid(),
            self._imports(),
            self._deletion_of_a_client(),
        ]

    def _access(self, tokens, path="/mcp/access"):
        return ok(self.site.call(tokens, path))

    def _devices(self):
        app = device_app(self.site)
        pending, approved, denied, spent = (Device(app, scope="read write") for _ in range(4))
        self.user.answer(approved.link, allow="ticked", grant=["write"], **CHOICE)
        self.user.answer(denied.link, deny="1")
        self.user.answer(spent.link)
        connected = ok(spent.poll())
        assert error(pending.poll()) == (400, "authorization_pending")
        yield
        self._stays_connected(app, connected)
        assert error(spent.poll()) == REFUSED
        assert error(denied.poll()) == (400, "access_denied")
        seen = self._access(self._stays_connected(app, ok(approved.poll())))
        assert (seen["scopes"], seen["context"]) == (["write"], CHOICE)
        assert "is connected" in self.user.answer(pending.link).text
        assert self._access(ok(pending.poll()))["scopes"] == ["read", "write"]

    def _assertions(self, app):
        live = Vouching(app, self.user)
        tokens = ok(live.redeem())
        other = User(self.site, self.operator)
        # The last is dated ahead, so only a record of having seen it can refuse it.
        used, unsent, early = (Vouching(app, other, age) for age in (10, 5, -25))
        ended = [ok(used.redeem()), ok(early.redeem())]
        other.disconnect()
        revoker = self.site.version
        yield
        for each in (tokens, ok(live.redeem())):
            assert ok(self.site.call(each)) == {"user": self.user.name}
        assert not any(map(self.site.accepts, ended))
        assert [error(each.redeem()) for each in (used, unsent)] == [REFUSED] * 2
        if revoker.tree != ROOT.resolve():  # Today's record is in a table that 0.2 cannot read.
            assert error(early.redeem()) == REFUSED
        assert self.site.accepts(ok(Vouching(app, other, age=-27).redeem()))

    def _outdated_assertions(self):
        """They never began a family, so a note of the revocation is all that is stored."""
        first, second, third = (company_app(self.site) for _ in range(3))
        other = User(self.site, self.operator)
        outdated = [
            Vouching(first, other),
            Vouching(App(self.site, None), other),
            Vouching(second, self.user),
            Vouching(third, self.user),
        ]
        spared = Vouching(first, self.user)
        self.site.run("change_password", other.name)
        self.site.run("revoke_connections", client=second.client_id)
        self.site.run("revoke_connections", client=third.client_id, user=self.user.name)
        yield
        assert [error(each.redeem()) for each in outdated] == [REFUSED] * 4
        assert self.site.accepts(ok(spared.redeem()))

    def _contexts(self):
        app, choice = self.site.app(), CHOICE | {"project": uuid.uuid4().hex}

        def choose(**params):
            return self.user.answer(app.authorize_url(**params), allow="1", **choice)

        tokens, pending = ok(app.exchange(query(choose())["code"])), query(choose())["code"]
        on_its_way, spared = choose(resource=LINKED).headers["Location"], self.user.connect(app)
        yield
        chosen = [self._stays_connected(app, tokens), ok(app.exchange(pending))]
        assert [self._access(each)["context"] for each in chosen] == [choice] * 2
        self.user.come_back(app, on_its_way)
        page = self.user.browser.get("/oauth/connections").text
        assert choice["project"] in page
        assert "North, South" in page
        assert self.site.run("revoke_connections", context=choice) == 3
        assert [self.site.accepts(each) for each in (*chosen, spared)] == [False, False, True]

    def _ticked_scopes(self):
        app = self.site.app()

        def tick():
            url = app.authorize_url(scope="read")
            return query(self.user.answer(url, allow="ticked", grant=["write"]))["code"]

        tokens, pending = ok(app.exchange(tick())), tick()
        yield
        # The client repeats its first request, and keeps what the user chose.
        for each in (tokens, ok(app.exchange(pending))):
            assert ok(app.refresh(each, scope="read"))["scope"] == "write"

    def _customers(self):
        name = f"Team-{uuid.uuid4().hex[:8]}"
        own, other = team_url(name), team_url(name.lower())
        app = self._operator_made("--redirect-uri", CALLBACK, "--resource", team_url("{team}"))
        tokens, spared = (
            ok(app.exchange(self.user.code(app, resource=each))) for each in (own, other)
        )
        pending, key = self.user.code(app, resource=own), self._api_key("--resource", own)
        yield
        held = [ok(app.refresh(tokens)), ok(app.exchange(pending)), key["key"]]
        for each in held:
            assert self._access(each, own)["params"] == {"team": name}
            assert not self.site.accepts(each, other)
        assert self.site.run("revoke_connections", resource=own) == 3
        assert not any(self.site.accepts(each, own) for each in held)
        assert self.site.accepts(spared, other)

    def _lost_answers(self):
        app = self.site.app()
        policy = {"refresh_reuse": "forgiving", "refresh_grace_seconds": 0}
        self.site.run("set_policy", app.client_id, tool_challenges=True, **policy)
        unanswered, answered = self.user.connect(app), self.user.connect(app)
        lost, arrived = ok(app.refresh(unanswered)), ok(app.refresh(answered))
        assert self.site.accepts(arrived)
        yield
        again = ok(app.refresh(unanswered))
        assert again["refresh_token"] == lost["refresh_token"]
        self._stays_connected(app, again)
        assert error(app.refresh(answered)) == REFUSED
        self._is_over(app, arrived)

    def _openid(self):
        app, asked = self.site.app(), {"scope": "openid email", "nonce": "once", "max_age": "3600"}
        tokens, pending = (
            ok(app.exchange(self.user.code(app, **asked))),
            self.user.code(app, **asked),
        )
        yield
        keys = jwt.PyJWKSet.from_dict(ok(self.site.http.get(JWKS)))
        first, late = (
            jwt.decode(each, keys[jwt.get_unverified_header(each)["kid"]], audience=app.client_id)
            for each in (tokens["id_token"], ok(app.exchange(pending))["id_token"])
        )
        assert late["nonce"] == "once"
        assert (late["sub"], late["auth_time"]) == (first["sub"], first["auth_time"])
        person = ok(self.site.call(ok(app.refresh(tokens)), "/oauth/userinfo"))
        assert person["email"] == late["email"] == f"{self.user.name}@site.test"

    def _imports(self):
        app = App(self.site, f"dot-{uuid.uuid4().hex[:8]}", "its secret")
        self.site.run("dot_application", app.client_id, app.secret, CALLBACK)

        def in_dot(replacing=None):
            return self.site.run("dot_tokens", app.client_id, self.user.name, replacing)

        def move_in():
            self.site.manage(
                "mcp_import_dot", "--client", app.client_id, "--resource", f"{ISSUER}/mcp"
            )

        untouched, refreshed, revoked, rotated = (in_dot() for _ in range(4))
        move_in()
        ours = ok(app.refresh(refreshed))
        assert app.revoke(revoked["refresh_token"]).status_code == 200
        yield
        successor, after_revoked, newcomer = in_dot(rotated), in_dot(revoked), in_dot()
        move_in()
        for tokens in (untouched, ours, successor, newcomer):
            self._stays_connected(app, tokens)
        for tokens in (revoked, after_revoked, rotated):
            self._is_over(app, tokens)

    def _deletion_of_a_client(self):
        app = company_app(self.site)
        device, tokens = Device(app), ok(Vouching(app, self.user).redeem())
        yield
        self.site.manage("mcp_clients", "remove", f"--client-id={app.client_id}")
        assert not self.site.accepts(tokens)
        assert self.user.browser.get(device.link).status_code == 400
