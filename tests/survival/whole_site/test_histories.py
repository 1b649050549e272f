"""Random histories of the whole site, checked against the model."""

from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.survival import rounds
from tests.survival.whole_site.deployment import CLIENTS, USERS
from tests.survival.whole_site.model import (
    ACME,
    CUSTOMERS,
    LINKED,
    LOWER_ACME,
    PLAIN,
    SPARE_SCOPE,
    Way,
)
from tests.survival.whole_site.world import CONTEXTS, World, terms_for

one_of = st.sampled_from
PICK, USER, CLIENT = st.integers(0, 9), one_of(USERS), one_of(CLIENTS)
TERMS = st.builds(
    terms_for,
    one_of(Way),
    USER,
    one_of([ACME, LOWER_ACME, PLAIN]),
    is_second_client=st.booleans(),
    context=one_of(CONTEXTS),
    spare=st.booleans(),
)
# The terms, and how many steps are taken at once.
SIGN_IN = st.tuples(TERMS, st.integers(0, 2))
WANTED = [
    {"organisation": "north"},
    {"organisation": "North", "teams": "red"},
    {"teams": "red"},
    {"teams": ["blue", "red"]},
    {"teams": ["red", "green"]},
]
FILTERS = st.fixed_dictionaries(
    {},
    optional={
        "user": USER,
        "client": CLIENT,
        "resource": one_of([ACME, LOWER_ACME, CUSTOMERS, PLAIN, LINKED]),
        "context": one_of(WANTED),
    },
).filter(bool)

has_tickets = precondition(lambda self: self.world.model.tickets)
has_connections = precondition(lambda self: self.world.model.connections)


def recent(things, back):
    return things[-1 - back % len(things)]


class WholeSite(RuleBasedStateMachine):
    def __init__(self, new_world):
        super().__init__()
        self.stack = ExitStack()
        self.world = self.stack.enter_context(new_world.branch())

    def teardown(self):
        with self.stack:
            if not self.world.disagreements:
                self.world.try_everything()
                self.world.assert_agreement()

    @initialize(sign_ins=st.lists(SIGN_IN, min_size=6, max_size=12), ahead=one_of([0, 20]))
    def start(self, sign_ins, ahead):
        self.world.model.issuers_ahead = ahead
        self.sign_in(sign_ins)

    @rule(sign_ins=st.lists(SIGN_IN, min_size=1, max_size=3))
    def sign_in(self, sign_ins):
        for terms, steps in sign_ins:
            ticket = self.world.begin(terms)
            for _ in range(steps):
                if ticket in self.world.model.tickets:
                    self.world.advance(ticket)

    @has_tickets
    @rule(back=PICK)
    def advance(self, back):
        self.world.advance(recent(self.world.model.tickets, back))

    @has_connections
    @rule(back=PICK, is_answer_lost=st.booleans())
    def refresh(self, back, is_answer_lost):
        connection = recent(self.world.model.connections, back)
        self.world.refresh(connection, is_answer_lost=is_answer_lost)

    @rule()
    def try_everything(self):
        self.world.try_everything()

    @has_connections
    @rule(
        how=one_of([World.client_revokes, World.user_disconnects, World.admin_revokes_family]),
        back=PICK,
    )
    def end_one(self, how, back):
        how(self.world, recent(self.world.model.connections, back))

    @rule(
        how=one_of([World.admin_revokes_user, World.change_password, World.rehash_twice]), who=USER
    )
    def act_on_a_user(self, how, who):
        how(self.world, who)

    @rule(
        how=one_of([World.admin_revokes_client, World.delete_client, World.save_client]),
        who=CLIENT,
    )
    def act_on_a_client(self, how, who):
        how(self.world, who)

    @rule(filters=FILTERS)
    def revoke_connections(self, filters):
        self.world.revoke_connections(**filters)

    @rule(name=one_of([*USERS, *CLIENTS, SPARE_SCOPE, PLAIN, CUSTOMERS]))
    def suspend(self, name):
        self._switch(name, False)

    @rule()
    def resume_all(self):
        for name in sorted(self.world.model.withdrawn) + sorted(self.world.model.suspended):
            self._switch(name, True)

    def _switch(self, name, is_on):
        if name in USERS:
            self.world.set_user_active(name, is_on)
        elif name in CLIENTS:
            self.world.set_client_enabled(name, is_on)
        else:
            self.world.set_offered(name, is_on)

    @rule(
        how=one_of(
            [
                World.import_from_dot,
                World.change_encryption_key,
                World.respell_resources,
                World.add_or_drop_an_unused_scope_and_resource,
                World.delete_a_former_clerk,
            ]
        )
    )
    def operate(self, how):
        how(self.world)

    @rule(at_once=st.booleans())
    def rotate_signing_key(self, at_once):
        self.world.rotate_signing_key(at_once)

    @rule(seconds=one_of([1, 5, 25, 65, 65, 200, 700, 3700]), reaps=st.booleans())
    def wait(self, seconds, reaps):
        self.world.wait(seconds)
        if reaps:
            self.world.reap()

    @invariant()
    def the_site_and_the_model_agree(self):
        for connection in self.world.model.connections[-10:]:
            self.world.call(connection)
        self.world.assert_agreement()


@pytest.mark.django_db
def test_the_rules(new_world):
    options = settings(
        max_examples=rounds(2, 25),
        stateful_step_count=rounds(15, 40),
        derandomize=True,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: WholeSite(new_world), settings=options)
