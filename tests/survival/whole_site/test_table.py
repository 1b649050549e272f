"""Each way in, at each of its stages, against each way out and each thing that must end nothing."""

from functools import partial

import pytest

from tests.survival import IS_LONG, rounds
from tests.survival.whole_site.deployment import CLIENTS, DESK, JOBS, OLD, ROBOT
from tests.survival.whole_site.model import (
    ACME,
    CUSTOMERS,
    LINKED,
    LOWER_ACME,
    PLAIN,
    REFRESH_SECONDS,
    REFRESHABLE,
    RETENTION_SECONDS,
    SPARE_SCOPE,
    VOUCHED,
    Stage,
    Way,
)
from tests.survival.whole_site.world import CONTEXTS, World, terms_for

pytestmark = pytest.mark.django_db

ANNS = [terms_for(way, "ann", ACME) for way in Way]
BOBS = [
    terms_for(way, "bob", LOWER_ACME, is_second_client=True, context=CONTEXTS[1])
    for way in rounds([Way.CODE, Way.WORKLOAD], Way)
]
ANNS_CLIENTS = (DESK, JOBS, OLD, ROBOT)


@pytest.fixture(scope="module")
def busy_world(new_world):
    """Ann has every way in at every stage. Bob differs from her in all that a way in allows."""
    with new_world.running() as world:
        # The unused assertions are dated before the way out, and the used ones after it.
        world.model.issuers_ahead = 20
        waiting = [*ANNS, terms_for(Way.ASSERTION, "ann", PLAIN), *BOBS * IS_LONG]
        for terms in waiting:
            if terms.way in VOUCHED:
                world.begin(terms)
        world.wait(25)
        for terms in ANNS + BOBS + [terms_for(way, "ann", PLAIN) for way in VOUCHED * IS_LONG]:
            world.connect(terms)
        for terms in waiting:
            if terms.way in (Way.DEVICE, Way.PROVIDER):
                world.advance(world.begin(terms))
            if terms.way in REFRESHABLE:
                world.begin(terms)
    assert {each.terms.way for each in world.model.connections} == set(Way)
    assert {each.stage for each in world.model.tickets} == set(Stage)
    return world


def try_on_a_copy(world):
    with world.branch() as copy:
        copy.try_everything()
        copy.assert_agreement()


def each_of_anns(action):
    def act(world):
        for connection in world.model.connections[: len(ANNS)]:
            world.call(connection)  # Those before it have not taken it along.
            action(world, connection)

    return act


def for_each(action, values):
    def act(world):
        for value in values:
            action(world, value)

    return act


def revoking(*filters):
    return for_each(lambda world, each: world.revoke_connections(**each), filters)


def suspending(switch, names):
    def act(world):
        for name in names:
            switch(world, name, False)
        world.reap()
        world.import_from_dot()
        for connection in world.model.connections:
            world.call(connection)
            world.refresh(connection)
        if IS_LONG:
            try_on_a_copy(world)
        for name in names:
            switch(world, name, True)

    return act


def revoke_while_withdrawn(world):
    world.set_offered(CUSTOMERS, False)
    world.revoke_connections(resource=ACME)
    world.set_offered(CUSTOMERS, True)


def revoke_while_respelled(world):
    world.respell_resources()
    world.revoke_connections(resource=ACME)


def change_keys_after_lost_answers(world):
    for connection in world.model.connections:
        world.refresh(connection, is_answer_lost=True)
    world.change_encryption_key()


def rotate_signing_keys(world):
    world.rotate_signing_key(at_once=False)
    world.rotate_signing_key(at_once=True)


def change_settings(world):
    world.respell_resources()
    world.add_or_drop_an_unused_scope_and_resource()
    world.set_offered(SPARE_SCOPE, False)


def keep_house(world):
    world.rehash_twice("ann")
    for client in rounds([DESK, OLD], CLIENTS):
        world.save_client(client)
    world.delete_a_former_clerk()
    world.import_from_dot()
    rotate_signing_keys(world)


WAYS_OUT = {
    "the client revokes": each_of_anns(World.client_revokes),
    "the user disconnects": each_of_anns(World.user_disconnects),
    "admin revokes a family": each_of_anns(World.admin_revokes_family),
    "admin revokes a user": partial(World.admin_revokes_user, user="ann"),
    "admin revokes a client": for_each(World.admin_revokes_client, ANNS_CLIENTS),
    "a client is deleted": for_each(World.delete_client, ANNS_CLIENTS),
    "a password changes": partial(World.change_password, user="ann"),
    "by user": revoking({"user": "ann"}),
    "by client": revoking(*({"client": each} for each in ANNS_CLIENTS)),
    "by resource": revoking({"resource": ACME}, {"resource": LINKED}),
    "by pattern": revoking({"resource": CUSTOMERS}),
    "by context": revoking({"context": {"teams": ["blue", "red"]}}),
    "by every filter": revoking(
        {"user": "ann", "client": DESK, "resource": ACME, "context": {"teams": "red"}},
        {"user": "ann", "client": JOBS, "resource": CUSTOMERS},
        {"user": "ann", "client": OLD, "resource": ACME},
    ),
    "by a withdrawn resource": revoke_while_withdrawn,
    "by a respelled resource": revoke_while_respelled,
    "time": partial(World.wait, seconds=REFRESH_SECONDS),
}
NO_WAYS_OUT = {
    "filters that each just miss": revoking(
        {"user": "ann", "resource": LOWER_ACME},
        {"user": "bob", "client": DESK},
        {"client": OLD, "resource": PLAIN},
        {"user": "ann", "context": {"organisation": "North"}},
        {"resource": ACME, "context": {"teams": ["red", "green"]}},
    ),
    "a user is inactive for a while": suspending(World.set_user_active, ["ann"]),
    "a client is disabled for a while": suspending(World.set_client_enabled, ANNS_CLIENTS),
    "a resource is withdrawn for a while": suspending(World.set_offered, [CUSTOMERS]),
    "logins, admin, an import and new signing keys": keep_house,
    "a new encryption key": change_keys_after_lost_answers,
    "new settings": change_settings,
}


def check(world):
    """What has ended stays ended once it has been reaped, and anyone may connect anew."""
    if IS_LONG:
        try_on_a_copy(world)
    world.wait(RETENTION_SECONDS + 5)
    world.reap()
    world.try_everything()
    if IS_LONG:
        for terms in ANNS:
            world.connect(terms)
        world.try_everything()
    world.assert_agreement()


def ended_in(world):
    everything = world.model.connections + world.model.tickets
    return [each for each in everything if each.stands is False]


@pytest.mark.parametrize("name", WAYS_OUT)
def test_a_way_out_ends_what_it_names_and_nothing_else(busy_world, name):
    with busy_world.branch() as world:
        WAYS_OUT[name](world)
        assert ended_in(world) or name == "time"
        check(world)


@pytest.mark.parametrize("name", NO_WAYS_OUT)
def test_nothing_else_ends_access(busy_world, name):
    with busy_world.branch() as world:
        NO_WAYS_OUT[name](world)
        assert not ended_in(world)
        check(world)
