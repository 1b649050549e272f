"""A provider whose habits a test can change. Its refresh tokens work once."""

import base64
import hashlib
import time
from urllib.parse import parse_qsl, unquote, urlencode

import jwt

from tests.clients.keys import Key
from tests.support.http import given, query
from tests.support.stub_server import StubServer

SECRET = "provider+secret"


class Provider(StubServer):
    def __init__(self):
        self.key = self.signing_key = Key("provider")
        self.subject, self.lifetime = "subject-1", 3600
        self.claims, self.discovery = {}, {}
        self.issued, self.refreshes, self.asked = 0, [], {}
        self.live_refresh_tokens = set()
        self.paths, self.queries, self.exchanges = [], [], []
        self.secret, self.userinfo = SECRET, None
        self.failure = None
        self.shape = lambda tokens, is_refresh: tokens
        self.on_refresh = lambda: None

    def settings(self, oidc=False, **more):
        urls = {
            f"{name.upper()}_URL": f"{self.url}/{name}"
            for name in ("authorize", "token", "userinfo")
        }
        where = {"ISSUER": self.url} if oidc else urls
        client = {"CLIENT_ID": "site", "CLIENT_SECRET": self.secret}
        return {**client, "SCOPES": ["repo"], **where, **more}

    def answer(self, request):
        path = request.path.partition("?")[0]
        self.paths.append(path)
        self.queries.append(query(request.path))
        if path.endswith("/.well-known/openid-configuration"):
            names = {"authorization": "authorize", "token": "token", "userinfo": "userinfo"}
            urls = {f"{name}_endpoint": f"{self.url}/{path}" for name, path in names.items()}
            return (
                200,
                {"issuer": self.url, "jwks_uri": f"{self.url}/jwks", **urls, **self.discovery},
                {},
            )
        if path == "/jwks":
            return 200, self.key.jwks, {}
        if path == "/userinfo":
            assert request.headers["Authorization"].startswith("Bearer upstream-access-")
            account = {"id": 42, "sub": self.subject, "email": "same@mail.test"}
            return self.userinfo or (200, account, {})
        if path == "/authorize":
            self.asked = query(request.path)
            code = self.asked.get("code_challenge", "no-pkce")
            back = urlencode({"code": code, "state": self.asked["state"]})
            return 302, "", {"Location": f"{self.asked['redirect_uri']}?{back}"}
        return self._token(request, dict(parse_qsl(request.body.decode())))

    def _token(self, request, form):
        assert "resource" not in form
        if basic := request.headers.get("Authorization"):
            form["client_secret"] = unquote(base64.b64decode(basic[6:]).decode().partition(":")[2])
        is_refresh = form["grant_type"] == "refresh_token"
        if is_refresh:
            self.refreshes.append(form)
            self.on_refresh()
        else:
            self.exchanges.append(form)
        if self.failure:
            return (*self.failure, {})
        if form.get("client_secret") != self.secret:
            return 401, {"error": "invalid_client"}, {}
        if not (self._spend(form["refresh_token"]) if is_refresh else self._pkce_holds(form)):
            return 400, {"error": "invalid_grant"}, {}
        self.issued += 1
        self.live_refresh_tokens.add(f"upstream-refresh-{self.issued}")
        tokens = {
            "access_token": f"upstream-access-{self.issued}",
            "refresh_token": f"upstream-refresh-{self.issued}",
            "id_token": self._id_token(),
            "token_type": "bearer",
            "expires_in": self.lifetime,
        }
        shaped = self.shape(tokens, is_refresh)
        return 200, given(shaped) if isinstance(shaped, dict) else shaped, {}

    def _spend(self, token):
        was_live = token in self.live_refresh_tokens
        self.live_refresh_tokens.discard(token)
        return was_live

    def _pkce_holds(self, form):
        if "code_verifier" not in form:
            return form["code"] == "no-pkce"
        hashed = hashlib.sha256(form["code_verifier"].encode()).digest()
        return base64.urlsafe_b64encode(hashed).decode()[:43] == form["code"]

    def _id_token(self):
        now = int(time.time())
        claims = {"iss": self.url, "sub": self.subject, "aud": "site", "iat": now, "exp": now + 600}
        claims = given(claims | {"nonce": self.asked.get("nonce")} | self.claims)
        return jwt.encode(claims, self.signing_key.private, "ES256", {"kid": self.signing_key.kid})
