"""Real clients against the demo, with OpenID Connect, the device grant, CAN_CALL and a quota on.

The slowest come first, so that two workers end together. A class's scenarios run from right to
left, and with Revocation last they share one sign-in.
"""

import pytest

from tests.real_clients import clients
from tests.real_clients.clients import names_the_user
from tests.real_clients.scenarios import (
    REFRESH,
    Basics,
    LostAnswer,
    Race,
    RaceWithItself,
    Revocation,
    SleepingWindow,
    TakingTurns,
    TwoWindows,
    WritingAfterANewSignIn,
    lose_an_answer,
    staying_signed_in,
)

pytestmark = pytest.mark.real_clients


class TestOpenCode(Revocation, WritingAfterANewSignIn, Race, LostAnswer, Basics):
    """It registers anew for every sign-in, so the 403 went to another client id."""

    kind, asks_for = clients.OpenCode, {"mcp"}


class TestGeminiCLI(Revocation, RaceWithItself, Race, LostAnswer, Basics):
    """It asks for every scope in the authorization server's metadata."""

    kind, asks_for = clients.GeminiCLI, {"mcp", "write", "openid", "email", "profile"}


class TestClaudeCode(Revocation, Race, LostAnswer, Basics):
    """It locks its store, but refreshes all the same after some seconds at the lock."""

    kind, asks_for = clients.ClaudeCode, {"mcp", "write"}


class TestCopilotCLI(TwoWindows, Basics):
    """A new window does not refresh after a 401, only by its own note of the expiry."""

    kind, asks_for = clients.CopilotCLI, {"mcp"}


class TestFastMCP(Revocation, SleepingWindow, Race, LostAnswer, Basics):
    kind, asks_for = clients.FastMCP, {"mcp"}


class TestInspector(Revocation, Race, LostAnswer, Basics):
    kind, asks_for = clients.Inspector, {"mcp", "write"}


class TestCodex(Revocation, WritingAfterANewSignIn, TakingTurns, LostAnswer, Basics):
    kind, asks_for = clients.Codex, {"mcp"}


class TestPythonSDK(Revocation, Basics):
    """Only the process that signed in ever refreshes, so there are no two to race."""

    kind, asks_for = clients.PythonSDK, {"mcp"}

    def test_survives_a_dropped_connection(self, client, site):
        with staying_signed_in(client):
            client.let_token_expire()
            with site.relay.losing_answers():
                outcome = client.tell(["whoami", {}])
                client.user.wait_for(lambda: site.relay.lost)
            assert not names_the_user(client.user.wait_for(outcome))
            client.come_back_later()
            assert names_the_user(client.call("whoami"))
        assert site.events("refresh").keys() & {"answer_lost", "same_address"}

    def test_a_new_process_signs_in_rather_than_refresh(self, client, site):
        consents = len(client.user.consents)
        client.process.kill()
        site.expire_access_tokens()
        assert names_the_user(client.call("whoami"))
        assert site.relay.statuses(REFRESH) == []
        assert len(client.user.consents) == consents + 1


class TestStrictReuse:
    """The control: it is the reuse policy that saves the others.

    Its site is also the one without the optional features.
    """

    kind, reuse, features = clients.Codex, "strict", {}

    def test_a_lost_answer_ends_the_connection(self, client, site):
        assert not site.optional_endpoints()
        lose_an_answer(client)
        assert not names_the_user(client.call("whoami"))
        assert site.events("replay")
        assert not site.connections()
