"""The demo behind a relay, with a view of its database."""

import json
import os
import sqlite3
from collections import Counter
from contextlib import closing, contextmanager

from tests.real_clients.relay import Relay
from tests.support.demo import running_demo
from tests.support.http import ok
from tests.support.servers import free_port, wait_for

# Stand-ins that we wrote. The vendors' own documents cannot be fetched without a network.
STAND_IN_DOCUMENTS = {
    client_id: {
        "client_id": client_id,
        "client_name": f"{name} (stand-in document)",
        "redirect_uris": ["http://localhost/callback", "http://127.0.0.1/callback"],
        "token_endpoint_auth_method": "none",
    }
    for name, client_id in [
        ("Codex", "https://chatgpt.com/oauth/codex/client.json"),
        ("Claude Code", "https://claude.ai/oauth/claude-code-client-metadata"),
        ("Copilot CLI", "https://github.com/copilot/cli/client-metadata.json"),
    ]
}
_QUOTA = 1000
OPTIONAL_FEATURES = {
    "MCP_OAUTH_OPENID_CLAIMS": "tests.site.people.openid_claims",
    "MCP_OAUTH_DEVICE_FLOW": "true",
    "MCP_OAUTH_CAN_CALL": "tests.real_clients.policy.can_call",
    "MCP_OAUTH_CALL_LIMITS": json.dumps({"user": f"{_QUOTA}/day"}),
}
_LONG_AGO = "2020-01-01 00:00:00"


@contextmanager
def relayed_demo(folder, reuse="same-address", features=OPTIONAL_FEATURES):
    port = free_port()
    with Relay(f"http://127.0.0.1:{port}") as relay:
        environment = {
            "ENV_FILE": os.devnull,
            "MCP_OAUTH_ISSUER": relay.url,
            "MCP_OAUTH_REFRESH_REUSE": reuse,
            "MCP_OAUTH_PINNED_DOCUMENTS": json.dumps(STAND_IN_DOCUMENTS),
            **features,
        }
        with running_demo(folder, port=port, **environment) as demo:
            yield RelayedDemo(demo, relay, folder / "db.sqlite3")


class RelayedDemo:
    def __init__(self, demo, relay, database):
        self.relay, self.mcp_url, self._database = relay, f"{relay.url}/mcp", database
        self.browser, self.password = demo.admin, demo.password
        self.browser.log_in(self.browser.get("/accounts/login/"), "admin", demo.password)

    def _sql(self, statement, *values):
        with closing(sqlite3.connect(self._database, timeout=20)) as database, database:
            return database.execute(statement, values).fetchall()

    def optional_endpoints(self):
        metadata = ok(self.browser.get("/.well-known/oauth-authorization-server"))
        return metadata.keys() & {"userinfo_endpoint", "device_authorization_endpoint"}

    def connections(self):
        """The families that are not revoked, oldest first, each with its number of rotations."""
        families = "mcp_oauth_tokenfamily WHERE revoked_at IS NULL ORDER BY created"
        return dict(self._sql(f"SELECT id, rotations FROM {families}"))

    def events(self, kind):
        rows = self._sql("SELECT reason FROM mcp_oauth_auditevent WHERE kind = ?", kind)
        return Counter(reason for (reason,) in rows)

    def notes(self):
        return [text for (text,) in self._sql("SELECT text FROM notes_note")]

    def expire_access_tokens(self):
        self._sql("UPDATE mcp_oauth_token SET expires = ? WHERE kind = 'access'", _LONG_AGO)

    def set_policy(self, grace=None, lifetime=None):
        """In seconds, on each client, which needs no restart. None leaves it to the settings."""
        columns = "refresh_grace_seconds = ?, access_token_seconds = ?"
        self._sql(f"UPDATE mcp_oauth_client SET {columns}", grace, lifetime)

    @contextmanager
    def under(self, reuse):
        """Another reuse policy, on each client."""
        self._sql("UPDATE mcp_oauth_client SET refresh_reuse = ?", reuse)
        try:
            yield
        finally:
            self._sql("UPDATE mcp_oauth_client SET refresh_reuse = ''")

    @contextmanager
    def without_permissions(self):
        self._sql("UPDATE auth_user SET is_superuser = 0")
        try:
            yield
        finally:
            self._sql("UPDATE auth_user SET is_superuser = 1")

    def quota_counters(self):
        """Their keys are digests, but no other counter lasts so long."""
        lasting = "julianday(expires) > julianday('now', '+12 hours')"
        return [key for (key,) in self._sql(f"SELECT key FROM mcp_oauth_counter WHERE {lasting}")]

    @contextmanager
    def with_quota_spent(self):
        """The period ends with the block."""
        [key] = self.quota_counters()
        self._sql("UPDATE mcp_oauth_counter SET count = ? WHERE key = ?", _QUOTA, key)
        try:
            yield
        finally:
            self._sql("UPDATE mcp_oauth_counter SET expires = ? WHERE key = ?", _LONG_AGO, key)

    def outwait_grace(self):
        """Shorten the window to a second, and wait until every used token is outside it."""
        self.set_policy(grace=1)
        recent = "SELECT 1 FROM mcp_oauth_token WHERE julianday(used_at, '+1.1 seconds') > "
        wait_for(lambda: not self._sql(recent + "julianday('now')"))

    def revoke(self, *families):
        """As the user does, on the page of connected apps."""
        for family in families:
            self.browser.submit(self.browser.get("/oauth/connections"), disconnect=family)
        assert self.connections().keys().isdisjoint(families)

    def forget_events(self):
        self._sql("DELETE FROM mcp_oauth_auditevent")
