"""What clients are put through. Each class in test_clients.py takes those that suit its client."""

import time
from contextlib import ExitStack, contextmanager

from tests.real_clients.clients import names_the_user
from tests.real_clients.policy import REFUSAL

REFRESH = "grant_type=refresh_token"


@contextmanager
def staying_signed_in(client):
    """The block must refresh, and leave the same connection without any new consent."""
    [(family, rotations)] = client.site.connections().items()
    consents = len(client.user.consents)
    yield
    after = client.site.connections()
    assert list(after) == [family]
    assert after[family] > rotations
    assert len(client.user.consents) == consents


def refresh_and_call(client):
    with staying_signed_in(client):
        client.let_token_expire()
        assert names_the_user(client.call("whoami"))


def lose_an_answer(client):
    """The site rotates, and the client is ended before it hears. Then the window passes.

    Dropping the connection would not do for all: Gemini CLI then deletes its own tokens.
    """
    relay = client.site.relay
    client.let_token_expire()
    with relay.losing_answers():
        program = client.start_connecting()
        client.user.wait_for(lambda: relay.lost)
        program.kill()
    assert relay.lost[0].status == 200
    client.come_back_later()


class Basics:
    def test_signs_in_and_calls_a_tool(self, client, site):
        assert site.optional_endpoints() == {"userinfo_endpoint", "device_authorization_endpoint"}
        assert names_the_user(client.call("whoami"))
        assert site.relay.statuses('"tools/call"')[-1] == 200
        assert client.user.consents[0].asked == self.asks_for

    def test_refreshes(self, client, site):
        refresh_and_call(client)
        assert site.events("refresh")["rotated"]

    def test_hears_why_a_call_is_refused_and_carries_on(self, client, site):
        if not site.quota_counters():  # Unless an earlier test has opened the period.
            client.call("whoami")
        site.relay.forget()
        before = list(site.connections()), len(client.user.consents)
        with site.without_permissions():
            assert REFUSAL in client.call("whoami")
        with site.with_quota_spent():
            assert "seconds, and not before." in client.call("whoami")
        assert names_the_user(client.call("whoami"))
        assert site.relay.statuses('"tools/call"') == [200] * 3  # It repeated none.
        assert (list(site.connections()), len(client.user.consents)) == before


class Revocation:
    def test_revocation_ends_the_connection(self, client, site):
        [family], consents = site.connections(), len(client.user.consents)
        site.revoke(family)
        output = client.call("whoami")
        assert site.events("refusal").keys() & {"token_revoked", "family_revoked"}
        assert family not in site.connections()
        anew = client.signs_in_unasked
        assert names_the_user(output) == anew
        assert len(site.connections()) == len(client.user.consents) - consents == anew


class LostAnswer:
    def test_survives_a_lost_answer(self, client, site):
        with staying_signed_in(client):
            lose_an_answer(client)
            assert names_the_user(client.call("whoami"))
        assert site.events("refresh").keys() & {"answer_lost", "same_address"}


class Race:
    def test_survives_a_race_between_its_processes(self, client, site):
        with staying_signed_in(client):
            client.let_token_expire()
            with site.relay.holding_refreshes():
                programs = [client.start_connecting() for _ in range(2)]
                client.user.wait_for(lambda: len(site.relay.held) >= 2)
            for program in programs:
                client.user.finish(program)
        assert len(set(site.relay.held)) == 1
        assert site.events("refresh")["within_grace"]
        assert set(site.relay.statuses(REFRESH)) == {200}
        refresh_and_call(client)  # With whichever token was stored last.


class RaceWithItself:
    """For Gemini CLI, which refreshes on every request in a token's last 300 seconds."""

    def test_survives_a_race_between_parallel_calls(self, client, site):
        site.set_policy(lifetime=299)
        client.let_token_expire()
        with staying_signed_in(client):
            with ExitStack() as hold:
                client.model.parallel_calls = 2
                client.model.before_calling = lambda: hold.enter_context(
                    site.relay.holding_refreshes()
                )
                program = client.start_call("whoami")
                client.user.wait_for(lambda: len(site.relay.held) >= 2)
            assert names_the_user(client.user.finish(program))
        assert site.events("refresh")["within_grace"]
        assert site.relay.statuses('"tools/call"') == [200, 200]


class TakingTurns:
    """For a client that locks its store while it refreshes, and so cannot be made to race."""

    def test_survives_several_processes_that_need_a_refresh(self, client, site):
        with staying_signed_in(client):
            client.let_token_expire()
            with site.relay.holding_refreshes():
                programs = [client.start_connecting() for _ in range(3)]
                client.user.wait_for(lambda: site.relay.held)
                time.sleep(1)  # Their chance to race. Waiting at a lock cannot be seen from here.
            for program in programs:
                client.user.finish(program)
        assert set(site.relay.statuses(REFRESH)) == {200}
        refresh_and_call(client)


def wake_a_stale_window(client):
    """One window is idle while another refreshes. Returns what it says when it calls again."""
    sleeper = client.open_window()
    refresh_and_call(client)
    client.come_back_later()
    client.site.expire_access_tokens()
    return sleeper.call_with_an_expired_token()


class SleepingWindow:
    """For a client that refreshes with the token in its memory, and not the one in its store."""

    def test_a_window_that_slept_logs_nobody_out(self, client, site):
        with staying_signed_in(client):
            assert names_the_user(wake_a_stale_window(client))
            refresh_and_call(client)
        assert site.events("refresh")["same_address"] == 1

    def test_when_only_forgiving_it_ends_the_connection(self, client, site):
        [family] = site.connections()
        with site.under("forgiving"):
            wake_a_stale_window(client)
        assert site.events("replay")
        assert family not in site.connections()


def refreshes_in_turns(client):
    """How often two windows refresh in six calls, taking turns after one expiry."""
    windows = client.open_window(), client.open_window()
    assert all(names_the_user(window.call("whoami")) for window in windows)
    client.let_token_expire()
    client.site.set_policy(grace=1)
    client.site.relay.forget()
    said = []
    for window in windows * 3:
        said.append(window.call("whoami"))
        client.come_back_later()
    return len(client.site.relay.statuses(REFRESH)), said


class TwoWindows:
    """For a client whose windows share a refresh token, but each keep their own access token."""

    def test_two_windows_take_turns(self, client, site):
        with staying_signed_in(client):
            refreshes, said = refreshes_in_turns(client)
        assert all(map(names_the_user, said))
        assert refreshes <= 2

    def test_when_only_forgiving_they_end_each_others_tokens(self, client, site):
        with site.under("forgiving"):
            refreshes, _ = refreshes_in_turns(client)
        assert refreshes > 2


class WritingAfterANewSignIn:
    """For a client that never asks for the scope that a 403 names."""

    def test_reaches_the_writing_tool_after_one_new_sign_in(self, client, site):
        client.call("add_note")
        assert set(site.relay.statuses('"add_note"')) == {403}
        assert site.notes() == []
        count = len(client.user.consents)
        client.sign_in()
        client.call("add_note")
        before, again = client.user.consents[count - 1 :]
        assert again.asked == before.asked == {"mcp"}
        assert "write" in again.ticked - before.ticked
        assert site.notes() == ["Buy milk"]
