"""Steps that are done to both the site and the model. A step that cannot be taken is left out."""

import copy
import functools
from contextlib import contextmanager
from dataclasses import replace

import time_machine
from django.db import transaction

from tests.console.conftest import ADMIN
from tests.support.http import ok
from tests.support.records import command
from tests.survival.whole_site.deployment import (
    ACTS_AS,
    CLI,
    DESK,
    JOBS,
    OLD,
    ROBOT,
    SERVICE,
    Deployment,
)
from tests.survival.whole_site.model import (
    ACME,
    CONSENTED,
    CUSTOMERS,
    LINKED,
    LOWER_ACME,
    PLAIN,
    REFRESHABLE,
    Model,
    Stage,
    Terms,
    Way,
)
from tests.survival.whole_site.ways_in import WAYS_IN, tokens_in

START = 1_900_000_000
# Shorter than the whole seconds of an assertion, and exact as a float and in every database.
TICK = 1 / 64
CONTEXTS = (
    {"organisation": "north", "teams": ["red", "blue"]},
    {"organisation": "North", "teams": ["red"]},
)


def terms_for(way, user, resource, *, is_second_client=False, context=CONTEXTS[0], spare=True):
    """The nearest terms that this way in can have."""
    client = {
        Way.WORKLOAD: JOBS,
        Way.API_KEY: None,
        Way.IMPORT: OLD,
        Way.CLIENT_CREDENTIALS: SERVICE if is_second_client else ROBOT,
    }.get(way, CLI if is_second_client else DESK)
    return Terms(
        way,
        user=ACTS_AS.get(client, user),
        client=client,
        resource={Way.PROVIDER: LINKED, Way.IMPORT: ACME}.get(way, resource),
        context=context if way in (*CONSENTED, Way.API_KEY) else {},
        scopes=("read", "write") if spare and way != Way.WORKLOAD else ("read",),
    )


def step(method):
    """No two steps happen at the same instant."""

    @functools.wraps(method)
    def later(self, *args, **kwargs):
        self.wait(TICK)
        return method(self, *args, **kwargs)

    return later


class World:
    def __init__(self, site, provider):
        self.model, self.deployment = Model(), Deployment(site, provider)
        self.disagreements, self._clock = [], None

    @contextmanager
    def running(self):
        """The clock and the settings are this world's."""
        clock = time_machine.travel(START + self.model.now, tick=False)
        with clock as self._clock, self.deployment.serving():
            yield self
        self._clock = None

    @contextmanager
    def branch(self):
        """A running copy, whose changes to the database are undone afterwards."""
        shared = (self.deployment.site, self.deployment.provider, self._clock)
        world = copy.deepcopy(self, {id(each): each for each in shared})
        with transaction.atomic(), world.running():
            yield world
            transaction.set_rollback(True)

    def wait(self, seconds):
        self.model.now += seconds
        self._clock.move_to(START + self.model.now)

    def _expect(self, verdict, happened, verb, subject):
        if verdict not in (None, bool(happened)):
            self.disagreements.append(f"must {'' if verdict else 'not '}{verb}: {subject}")

    def assert_agreement(self):
        assert not self.disagreements, "\n".join(
            ["The site breaks the rules.", *self.disagreements]
        )

    def _way_in(self, terms):
        return WAYS_IN[terms.way](self.deployment, terms)

    # Ways in

    @step
    def begin(self, terms):
        if not self.model.serves(terms):
            return None
        offered = tuple(each for each in terms.scopes if each not in self.model.withdrawn)
        ticket = self.model.begin(replace(terms, scopes=offered))
        ticket.held = self._way_in(ticket.terms).begin(ticket)
        if terms.way in (Way.API_KEY, Way.CLIENT_CREDENTIALS):  # These have one step.
            self.advance(ticket)
        return ticket

    @step
    def advance(self, ticket):
        """Take the next step, and say whether it succeeded."""
        if ticket.terms.way == Way.IMPORT:
            return self.import_from_dot()
        verdict, way_in = self.model.may_advance(ticket), self._way_in(ticket.terms)
        is_last = ticket.stage in (Stage.READY, Stage.REDEEMED)
        result = way_in.redeem(ticket.held) if is_last else way_in.approve(ticket.held)
        self._expect(verdict, result, "go on", ticket)
        if not result:
            self.model.refused(ticket)
        elif is_last:
            connection = self.model.redeemed(ticket)
            connection.held = result
            self.call(connection)
        else:
            self.model.approved(ticket)
        return bool(result)

    def finish(self, ticket):
        if ticket.stage in (Stage.UNAPPROVED, Stage.AT_PROVIDER) and not self.advance(ticket):
            return
        if ticket in self.model.tickets:
            self.advance(ticket)

    def connect(self, terms):
        if ticket := self.begin(terms):
            self.finish(ticket)

    @step
    def import_from_dot(self):
        model = self.model
        if not model.offers(ACME):
            return
        self.deployment.import_from_dot(may_skip=OLD in model.suspended | model.deleted)
        model.imported_again()
        for ticket in [each for each in model.tickets if each.terms.way == Way.IMPORT]:
            if model.serves(ticket.terms) or OLD in model.deleted:
                connection = model.redeemed(ticket)
                connection.stands, connection.held = ticket.stands, ticket.held
                self.call(connection)

    # Using a connection

    def call(self, connection):
        terms, token = connection.terms, connection.held["access_token"]
        if not self.model.offers(terms.resource):
            return  # Its view has gone with it.
        response = self.deployment.call(token, terms.resource)
        assert response.status_code in (200, 401), response.text
        self._expect(self.model.may_call(connection), response.is_success, "call", connection)
        if response.is_success:
            self.model.called(connection)
            self._inspect(connection, response.json())

    def _inspect(self, connection, seen):
        terms, token = connection.terms, connection.held["access_token"]
        least, most = self.model.scope_bounds(terms)
        is_right = (seen["user"] or None, seen["context"]) == (terms.user, terms.context)
        is_right &= least <= set(seen["scopes"]) <= most
        self._expect(True, is_right, f"have its own terms, not {seen}", connection)
        if "family_id" not in connection.held:
            connection.held["family_id"] = seen["family_id"]
            if twin := {ACME: LOWER_ACME, LOWER_ACME: ACME}.get(terms.resource):
                crossed = self.deployment.call(token, twin).is_success
                self._expect(False, crossed, "call another customer", connection)

    @step
    def refresh(self, connection, *, is_answer_lost=False):
        if connection.terms.way not in REFRESHABLE:
            return
        app, held = self.deployment.app(connection.terms.client), connection.held
        # Many clients repeat the scopes that they were given.
        tokens = tokens_in(app.refresh(held, scope=held.get("scope")))
        self._expect(self.model.may_refresh(connection), tokens, "refresh", connection)
        if tokens and is_answer_lost:
            self.model.lost_an_answer(connection)
        elif tokens:
            held.update(tokens)
            self.model.refreshed(connection)
            self.call(connection)

    def try_everything(self):
        for connection in list(self.model.connections):
            self.call(connection)
            self.refresh(connection)
        waiting = [each for each in self.model.tickets if each.terms.way != Way.IMPORT]
        for ticket in waiting:
            self.finish(ticket)
        if any(each.terms.way == Way.IMPORT for each in self.model.tickets):
            self.import_from_dot()

    # Ways out

    def _is_live(self, connection):
        return self.model.may_call(connection) and "family_id" in connection.held

    @step
    def client_revokes(self, connection):
        terms, held = connection.terms, connection.held
        if terms.client and self._is_live(connection) and "lost_at" not in held:
            token = held.get("refresh_token", held["access_token"])
            if terms.way not in REFRESHABLE:  # An access token goes alone.
                ok(self.deployment.app(terms.client).revoke(token))
                connection.stands = False
            elif self.model.may_refresh(connection):
                ok(self.deployment.app(terms.client).revoke(token))
                self.model.end_one(connection)

    @step
    def user_disconnects(self, connection):
        if connection.terms.user and self._is_live(connection):
            self.deployment.disconnect(connection.terms.user, connection.held["family_id"])
            self.model.end_one(connection)

    @step
    def admin_revokes_family(self, connection):
        if self._is_live(connection):
            self.deployment.confirm(f"{ADMIN}/tokenfamily/{connection.held['family_id']}/revoke/")
            self.model.end_one(connection)

    @step
    def admin_revokes_user(self, user):
        """The button is on the page of any of their connections."""
        own = [each for each in self.model.connections if each.terms.user == user]
        if live := next(filter(self._is_live, own), None):
            self.deployment.confirm(f"{ADMIN}/tokenfamily/{live.held['family_id']}/revoke-user/")
            self.model.end(user=user)

    @step
    def admin_revokes_client(self, client):
        if page := self.deployment.client_page(client):
            self.deployment.confirm(f"{page}/revoke/")
            self.model.end(client=client)

    @step
    def delete_client(self, client):
        """Where it can be, it is made again under the same id, which must bring nothing back."""
        page = self.deployment.client_page(client)
        needs = {SERVICE: {PLAIN, CUSTOMERS}, ROBOT: {ACTS_AS[ROBOT]}}.get(client, set())
        if page and not needs & (self.model.withdrawn | self.model.suspended):
            self.deployment.confirm(f"{page}/delete/")
            self.model.delete_client(client, returns=client not in (CLI, OLD))
            if client in (DESK, ROBOT, SERVICE):
                self.deployment.make_client(client)

    @step
    def change_password(self, user):
        self.deployment.change_password(user)
        self.model.end(user=user)

    @step
    def revoke_connections(self, **filters):
        self.deployment.revoke_connections(**filters)
        self.model.end(**filters)

    # What suspends

    @step
    def set_user_active(self, user, is_active):
        self.deployment.set_active(user, is_active)
        self.model.suspend(user, not is_active)

    @step
    def set_client_enabled(self, client, is_enabled):
        if self.deployment.client_page(client):
            self.deployment.save_client(client, disabled=None if is_enabled else "on")
            self.model.suspend(client, not is_enabled)

    @step
    def set_offered(self, scope_or_resource, is_offered):
        self.model.withdraw(scope_or_resource, not is_offered)
        self.deployment.deploy(withdrawn=set(self.model.withdrawn))

    # What the model need not hear of

    @step
    def rehash_twice(self, user):
        self.deployment.rehash_twice(user)

    @step
    def save_client(self, client):
        if self.deployment.client_page(client):
            self.deployment.save_client(client)

    @step
    def delete_a_former_clerk(self):
        self.deployment.edit_as_a_clerk_who_leaves()

    @step
    def reap(self):
        command("reap_tokens")

    @step
    def rotate_signing_key(self, at_once):
        command("mcp_keys", "rotate", *["--now"] * at_once)

    @step
    def change_encryption_key(self):
        self.deployment.change_encryption_key()
        self.model.dropped_a_key()

    @step
    def respell_resources(self):
        self.deployment.deploy(is_respelled=not self.deployment.is_respelled)

    @step
    def add_or_drop_an_unused_scope_and_resource(self):
        self.deployment.deploy(has_more=not self.deployment.has_more)
