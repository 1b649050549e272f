"""Random histories, checked against a small model of the rules."""

from dataclasses import dataclass, field

import pytest
from django.db import transaction
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    rule,
    run_state_machine_as_test,
)

from mcp_oauth.models import Counter, Token
from mcp_oauth.tokens.lost_answers import MOST_UNUSED_ACCESS_TOKENS
from tests.support.http import App, Site, ok
from tests.support.records import command, kid_of
from tests.survival import rounds

ACCESS, REFRESH = 100, 300
PICK = st.integers(0, 5)


@dataclass(eq=False)
class Issued:
    value: str
    family: "Family"
    born: int
    expires: int
    used: int | None = None
    revoked: bool = False
    kid: str | None = None
    parent: "Issued | None" = None
    # The tokens that its family has been given since its first use.
    answers: list = field(default_factory=list)
    was_accepted: bool = False

    @property
    def root(self):
        return self.parent.root if self.parent else self


@dataclass(eq=False)
class Family:
    current: Issued | None = None
    revoked: bool = False
    access: list = field(default_factory=list)
    spent: list = field(default_factory=list)
    rotated_from: int | None = None


@pytest.mark.parametrize(
    ("grace", "reuse"), [(0, "strict"), (20, "strict"), (20, "forgiving"), (20, "same-address")]
)
def test_the_rules(site, user, advance, configure, token_format, grace, reuse):
    configure(
        REFRESH_REUSE=reuse,
        ACCESS_TOKEN_SECONDS=ACCESS,
        REFRESH_TOKEN_SECONDS=REFRESH,
        REFRESH_GRACE_SECONDS=grace,
        SLIDING_EXPIRY=True,
        SIGNING_ALGORITHM="EdDSA",
    )
    is_jwt, by_address = token_format == "jwt", reuse == "same-address"
    app = site.app(redirect_uris=["http://127.0.0.1/callback"])
    places = [App(Site(address=f"192.0.2.{each}"), app.client_id) for each in range(2)]

    class Machine(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            self.history = transaction.atomic()
            self.history.__enter__()
            self.now, self.access, self.refresh, self.place = 0, [], [], 0

        def teardown(self):
            transaction.set_rollback(True)
            self.history.__exit__(None, None, None)

        def recent(self, tokens, back):
            return tokens[-1 - back % len(tokens)]

        def is_live(self, token):
            return not (token.revoked or token.family.revoked) and self.now < token.expires

        def add_access(self, family, value, expires, parent=None):
            kid = kid_of({"access_token": value}) if is_jwt else None
            self.access.append(Issued(value, family, self.now, expires, kid=kid, parent=parent))
            family.access.append(self.access[-1])
            self.answer_with(self.access[-1])

        def answer_with(self, token):
            for spent in token.family.spent:
                spent.answers.append(token)

        def add_pair(self, family, body):
            family.current = Issued(body["refresh_token"], family, self.now, self.now + REFRESH)
            self.refresh.append(family.current)
            self.answer_with(family.current)
            self.add_access(family, body["access_token"], self.now + ACCESS)

        @initialize()
        def start(self):
            self.issue()

        @rule()
        def issue(self):
            self.add_pair(Family(), app.connect(user))

        @rule(back=PICK)
        def refresh_or_replay(self, back):
            token = self.recent(self.refresh, back)
            Counter.objects.all().delete()  # Rate limits have tests of their own.
            family, response = token.family, places[self.place].refresh(token.value)
            in_grace = grace and token.used is not None and self.now - token.used <= grace
            if family.revoked or not (in_grace or self.is_live(token)):
                assert response.status_code == 400
            elif token.used is None:
                token.used, token.was_accepted = self.now, True
                family.spent.append(token)
                for old in family.access:  # Those of an answer that was given again, too.
                    old.used = self.now
                    if not by_address:
                        old.expires = min(old.expires, self.now + grace)
                family.rotated_from = self.place
                self.add_pair(family, ok(response))
            elif (
                in_grace
                or (is_own := by_address and family.rotated_from == self.place)
                or (reuse != "strict" and self.lost_its_answer(token))
            ):
                if not (in_grace or is_own):
                    unused = [each for each in token.answers if each in family.access]
                    for each in unused[: 1 - MOST_UNUSED_ACCESS_TOKENS]:
                        each.revoked = True
                    for each in unused:
                        each.used, each.expires = self.now, min(each.expires, self.now + 60)
                if family.rotated_from != self.place:
                    family.rotated_from = None
                assert ok(response)["refresh_token"] == family.current.value
                self.add_access(family, response.json()["access_token"], self.now + ACCESS)
            else:
                assert response.status_code == 400
                family.revoked = True

        def lost_its_answer(self, token):
            return not any(each.was_accepted for each in token.answers)

        @rule()
        def move(self):
            self.place = 1 - self.place

        @rule(moves=st.booleans())
        def wake_a_window(self, moves):
            self.refresh_or_replay(0)
            self.call_and_slide(0)
            self.wait(21)
            if moves:
                self.move()
            self.refresh_or_replay(1)

        @rule()
        def refresh_the_latest(self):
            self.refresh_or_replay(0)

        @rule(seconds=st.sampled_from([21, 120]), is_used=st.booleans())
        def lose_an_answer(self, seconds, is_used):
            self.refresh_or_replay(0)
            if is_used:
                self.call_and_slide(0)
            self.wait(seconds)
            self.refresh_or_replay(1)

        @rule(back=PICK)
        def call_and_slide(self, back):
            token = self.recent(self.access, back)
            response = site.call(token.value)
            assert response.status_code == (200 if self.is_live(token) else 401)
            token.was_accepted |= self.is_live(token)
            life = token.expires - token.born if is_jwt else ACCESS
            target = min(self.now + ACCESS, token.family.current.expires)
            is_due = self.is_live(token) and token.used is None and token.expires < target
            is_due = is_due and token.expires - self.now < life / 2
            offered = response.headers.get("X-New-Access-Token")
            earlier = [each for each in self.access if each.parent is token and not each.revoked]
            assert bool(offered) == (is_due and is_jwt)
            if offered and earlier:
                assert offered == earlier[0].value
            elif offered:
                self.add_access(token.family, offered, target, parent=token)
            elif is_due:
                token.expires = target

        @rule(back=PICK)
        def revoke_family(self, back):
            token = self.recent(self.refresh, back)
            if self.is_live(token):
                ok(app.revoke(token.value))
                token.family.revoked = True

        @rule(back=PICK)
        def revoke_access(self, back):
            token = self.recent(self.access, back)
            if self.is_live(token):
                ok(app.revoke(token.value))
                for each in token.family.access:
                    each.revoked |= each.root is token.root

        @rule(at_once=st.booleans())
        def rotate_keys(self, at_once):
            command("mcp_keys", "rotate", *["--now"] * at_once)

        @rule(back=PICK)
        def revoke_key(self, back):
            token = self.recent(self.access, back)
            if is_jwt and self.is_live(token):
                command("mcp_keys", "revoke", token.kid)
                for each in self.access:
                    each.revoked |= each.kid == token.kid

        @rule()
        def reap(self):
            command("reap_tokens")

        @rule(seconds=st.sampled_from([1, 20, 21, 51, 60, 100, 250]))
        def wait(self, seconds):
            self.now += seconds
            advance(seconds=seconds)

        @invariant()
        def the_stored_tokens_agree(self):
            stored = Token.objects.filter(kind="access").select_related("family")
            live = [each for each in self.access if self.is_live(each)]
            assert sum(each.state == "active" for each in stored) == len(live)
            if is_jwt:
                published = {
                    key["kid"] for key in ok(site.http.get("/.well-known/jwks.json"))["keys"]
                }
                assert {each.kid for each in live} <= published

    options = settings(
        max_examples=rounds(5, 150),
        stateful_step_count=rounds(25, 50),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # Shrinking a history takes longer than reading it.
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(Machine, settings=options)
