"""What users and clients hold. One version hands it out, and any version has to honour it.

Each generator hands something out, yields, and then checks it against whichever version is serving.
"""

import re
import time
import uuid

import jwt

from tests.clients.keys import KEY, assertion
from tests.support.http import CALLBACK, ISSUER, SCOPES, App, error, ok, query, visit
from tests.upgrade.deployment import PASSWORD

DOCUMENT = "https://publisher.test/client.json"
JWKS = "/.well-known/jwks.json"
LINKED = f"{ISSUER}/linked"
MEMBERS = f"{ISSUER}/members"
REFUSED = (400, "invalid_grant")


def back_from(at_provider, browser):
    callback = visit(at_provider).headers["Location"]
    return query(browser.get(callback))


class User:
    """Made in admin, and signed in."""

    def __init__(self, site, operator):
        self.name, self._operator = f"user-{uuid.uuid4().hex[:8]}", operator
        page = operator.get("/admin/auth/user/add/")
        added = operator.submit(page, username=self.name, password1=PASSWORD, password2=PASSWORD)
        assert added.status_code == 302, added.text
        self._page = added.headers["Location"].removesuffix("change/")
        self.browser = site.signed_in(self.name)

    def answer(self, url, **fields):
        return self.browser.submit(self.browser.get(url), **fields or {"allow": "1"})

    def code(self, app, **params):
        return query(self.browser.approve(app.authorize_url(**params)))["code"]

    def connect(self, app, **proof):
        return ok(app.exchange(self.code(app), **proof))

    def go_to_provider(self, app):
        return self.browser.approve(app.authorize_url(resource=LINKED))

    def come_back(self, app, at_provider):
        return ok(app.exchange(back_from(at_provider, self.browser)["code"]))

    def disconnect(self):
        """The user's only app, on their own page."""
        page = self.browser.get("/oauth/connections")
        (family,) = re.findall(r'name="disconnect" value="(.+?)"', page.text)
        assert self.browser.submit(page, disconnect=family).status_code == 302

    def delete(self):
        page = self._operator.get(f"{self._page}delete/")
        assert self._operator.submit(page).status_code == 302


class Holdings:
    """One of everything in 0.1, from the version that is serving. It can be checked once."""

    def __init__(self, site, operator, provider):
        self.site, self.operator, self.provider = site, operator, provider
        self.user = User(site, operator)
        self._waiting = [*self._kinds(), self._deletion()]
        for each in self._waiting:
            next(each)

    @classmethod
    def settings(cls, provider):
        document = {"client_id": DOCUMENT, "client_name": "Published", "redirect_uris": [CALLBACK]}
        login = provider.settings(SIGN_IN=True, ADMIT="host_hooks.admit")
        return {
            "ISSUER": ISSUER,
            "SCOPES": SCOPES,
            "RESOURCES": [
                f"{ISSUER}/mcp",
                {"URL": LINKED, "UPSTREAM": "acme"},
                {"URL": MEMBERS, "UPSTREAM": "login"},
            ],
            "UPSTREAMS": {"acme": provider.settings(), "login": login},
            "PINNED_DOCUMENTS": {DOCUMENT: document},
            "HIDE_DOT_ADMIN": True,
        }

    def _kinds(self):
        return [
            self._rotated_family(),
            self._revoked_families(),
            self._codes(),
            self._interactive_clients(),
            self._client_with_keys(),
            self._service(),
            self._api_keys(),
            self._signing_keys(),
            self._upstream(),
            self._provider_as_login(),
            self._slid_token(),
        ]

    def check(self):
        while self._waiting:
            next(self._waiting.pop(0), None)

    def _stays_connected(self, app, tokens, proof=dict):
        assert ok(self.site.call(tokens)) == {"user": self.user.name}
        renewed = ok(app.refresh(tokens, **proof()))
        assert self.site.accepts(renewed)
        return renewed

    def _is_over(self, app, tokens):
        assert not self.site.accepts(tokens)
        assert error(app.refresh(tokens)) == REFUSED

    def _api_key(self, *options):
        create = ("mcp_api_keys", "create", "--json", "--name", "CI", "--user", self.user.name)
        return self.site.manage(*create, *options)

    def _operator_made(self, *options):
        made = self.site.manage("mcp_clients", "setup", "--json", *options)
        return App(self.site, made["client_id"], made["client_secret"])

    def _rotated_family(self):
        app = self.site.app()
        first = self.user.connect(app)
        third = ok(app.refresh(ok(app.refresh(first))))
        yield
        fourth = self._stays_connected(app, third)
        assert error(app.refresh(first)) == REFUSED
        self._is_over(app, fourth)

    def _revoked_families(self):
        app = self.site.app()
        revoked, replayed, live = (self.user.connect(app) for _ in range(3))
        assert app.revoke(revoked["refresh_token"]).status_code == 200
        successor = ok(app.refresh(replayed))
        assert error(app.refresh(replayed)) == REFUSED
        yield
        self._is_over(app, revoked)
        self._is_over(app, successor)
        assert self.site.accepts(live)
        assert app.revoke(live["refresh_token"]).status_code == 200
        self._is_over(app, live)

    def _codes(self):
        app, browser = self.site.app(), self.user.browser
        pending, spent = self.user.code(app), self.user.code(app)
        ok(app.exchange(spent))
        open_page = browser.get(app.authorize_url())
        yield
        self._stays_connected(app, ok(app.exchange(pending)))
        assert error(app.exchange(spent)) == REFUSED
        code = query(browser.submit(open_page, allow="1"))["code"]
        self._stays_connected(app, ok(app.exchange(code)))

    def _interactive_clients(self):
        with_secrets = [
            self.site.app(token_endpoint_auth_method="client_secret_post"),
            self._operator_made("--redirect-uri", CALLBACK),
        ]
        apps = [self.site.app(), App(self.site, DOCUMENT), *with_secrets]
        connections = [(app, self.user.connect(app)) for app in apps]
        yield
        for app, tokens in connections:
            if app in with_secrets:
                assert error(app.refresh(tokens, client_secret="wrong"))[1] == "invalid_client"
            self._stays_connected(app, tokens)
            assert self.site.accepts(self.user.connect(app))

    def _client_with_keys(self):
        app = self.site.app(token_endpoint_auth_method="private_key_jwt", jwks=KEY.jwks)
        spent = assertion(app, exp=int(time.time()) + 290)  # Refused as used, not as expired.
        tokens = self.user.connect(app, **spent)
        yield
        assert error(app.refresh(tokens, **spent))[1] == "invalid_client"
        self._stays_connected(app, tokens, lambda: assertion(app))

    def _service(self):
        app = self._operator_made(
            "--client-credentials", "--introspect", "--resource", f"{ISSUER}/mcp"
        )
        own = ok(app.post("/oauth/token", grant_type="client_credentials"))
        users = self.user.connect(self.site.app())
        yield
        assert self.site.accepts(own)
        assert self.site.accepts(ok(app.post("/oauth/token", grant_type="client_credentials")))
        assert ok(app.post("/oauth/introspect", token=users["access_token"]))["active"]
        self.site.manage("mcp_clients", "remove", f"--client-id={app.client_id}")
        assert not self.site.accepts(own)

    def _api_keys(self):
        live, revoked = self._api_key(), self._api_key()
        self.site.manage("mcp_api_keys", "revoke", revoked["id"])
        expired = self._api_key("--days", "0.0000001")
        yield
        assert ok(self.site.call(live["key"])) == {"user": self.user.name}
        assert not self.site.accepts(revoked["key"])
        assert not self.site.accepts(expired["key"])
        self.site.manage("reap_tokens")
        left = {each["id"] for each in self.site.manage("mcp_api_keys", "list", "--json")}
        assert live["id"] in left
        assert expired["id"] not in left

    def _signing_keys(self):
        app = self.site.app()
        before = self.user.connect(app)
        leaked = self.site.manage("mcp_keys", "rotate", "--now", "--json")["kid"]
        ended = self.user.connect(app)
        self.site.manage("mcp_keys", "rotate", "--now")
        self.site.manage("mcp_keys", "revoke", "--", leaked)
        after = self.user.connect(app)
        yield
        published = {key["kid"]: key for key in ok(self.site.http.get(JWKS))["keys"]}
        assert leaked not in published
        assert not self.site.accepts(ended)
        for tokens in (before, after, self._stays_connected(app, before)):
            key = published[jwt.get_unverified_header(tokens["access_token"])["kid"]]
            jwt.decode(tokens["access_token"], jwt.PyJWK(key), audience=f"{ISSUER}/mcp")

    def _upstream(self):
        def providers_token(tokens):
            return ok(self.site.call(tokens, "/linked/token"))["token"]

        app = self.site.app()
        linked = self.user.come_back(app, self.user.go_to_provider(app))
        first = providers_token(linked)
        on_its_way = self.user.go_to_provider(app)
        yield
        self.site.manage("refresh_upstream_tokens")
        renewed = providers_token(ok(app.refresh(linked)))
        assert renewed.startswith("upstream-access-")
        assert renewed != first
        arrived = self.user.come_back(app, on_its_way)
        assert providers_token(arrived) == f"upstream-access-{self.provider.issued}"

    def _provider_as_login(self):
        app, subject = self.site.app(), uuid.uuid4().hex

        def set_out():
            browser = self.site.browser()
            return browser.approve(app.authorize_url(resource=MEMBERS)), browser

        def arrive(journey):
            self.provider.subject = subject
            return ok(app.exchange(back_from(*journey)["code"]))

        first, on_its_way = arrive(set_out()), set_out()
        member = ok(self.site.call(first, "/members/echo"))
        yield
        for tokens in (ok(app.refresh(first)), arrive(on_its_way)):
            assert ok(self.site.call(tokens, "/members/echo")) == member

    def _slid_token(self):
        app = self.site.app()
        self.site.run("set_policy", app.client_id, sliding_expiry=True)
        tokens = self.user.connect(app)
        self.site.run("age_access_tokens", app.client_id, minutes=31)
        successor = self.site.call(tokens).headers["X-New-Access-Token"]
        yield
        assert self.site.accepts(successor)
        assert app.revoke(tokens["access_token"]).status_code == 200
        assert not self.site.accepts(successor)
        assert self.site.accepts(ok(app.refresh(tokens)))

    def _deletion(self):
        """Last, so that the user has a row in every table."""
        app = self.site.app()
        tokens, key = self.user.connect(app), self._api_key()
        yield
        assert "Test app" in self.user.browser.get("/oauth/connections").text
        pending = self.user.code(app)
        self.user.delete()
        self._is_over(app, tokens)
        assert not self.site.accepts(key["key"])
        assert error(app.exchange(pending)) == REFUSED
