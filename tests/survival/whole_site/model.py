"""The documented rules of access. Nothing here may be taken from the app's source.

A verdict is True if the site must say yes, False if it must say no, and None if the docs leave it
open. Times are seconds on the model's own clock.
"""

import math
from dataclasses import dataclass, field
from enum import StrEnum

ACCESS_SECONDS, REFRESH_SECONDS, CODE_SECONDS, GRACE_SECONDS = 3600, 7200, 300, 60
RETENTION_SECONDS, DEVICE_SECONDS, VISIT_SECONDS, CLOCK_LEEWAY = 60, 600, 900, 30
ASSERTION_SECONDS, WORKLOAD_SECONDS, DOT_ACCESS_SECONDS = 1100, 80_000, 1800

LINKED, PLAIN = "/mcp", "/other"
CUSTOMERS, ACME, LOWER_ACME = "/teams/{team}/mcp", "/teams/Acme/mcp", "/teams/acme/mcp"
SPARE_SCOPE = "write"


class Way(StrEnum):
    CODE = "code"
    DEVICE = "device"
    PROVIDER = "provider"
    ASSERTION = "assertion"
    WORKLOAD = "workload"
    API_KEY = "API key"
    IMPORT = "import"
    CLIENT_CREDENTIALS = "client credentials"


class Stage(StrEnum):
    UNAPPROVED = "waiting for its user"
    AT_PROVIDER = "waiting at the provider"
    READY = "ready to redeem"
    REDEEMED = "redeemed"


VOUCHED = (Way.ASSERTION, Way.WORKLOAD)
CONSENTED = (Way.CODE, Way.DEVICE, Way.PROVIDER)
REFRESHABLE = (*CONSENTED, Way.IMPORT)


def all_of(*verdicts):
    return False if False in verdicts else None if None in verdicts else True


def is_at(resource, named):
    return resource == named or (named == CUSTOMERS and resource in (ACME, LOWER_ACME))


def holds(stored, wanted):
    if isinstance(stored, list):
        return set(wanted if isinstance(wanted, list) else [wanted]) <= set(stored)
    return stored == wanted


@dataclass(frozen=True)
class Terms:
    """Who gets what, and how."""

    way: Way
    user: str | None
    client: str | None
    resource: str
    context: dict = field(default_factory=dict)
    scopes: tuple = ("read",)

    def match(self, *, user=None, client=None, resource=None, context=None):
        return (
            user in (None, self.user)
            and client in (None, self.client)
            and (resource is None or is_at(self.resource, resource))
            and all(holds(self.context.get(key), each) for key, each in (context or {}).items())
        )


@dataclass(frozen=True)
class Deadline:
    """Something is good before `earliest`, and over after `latest`."""

    earliest: float = math.inf
    latest: float = math.inf

    def allows(self, now):
        # The wire has whole seconds.
        return True if now < self.earliest - 1 else False if now > self.latest + 1 else None


@dataclass(eq=False)
class Ticket:
    """A sign-in that is under way. An assertion stays one, since it may be sent again."""

    terms: Terms
    stage: Stage
    deadline: Deadline
    began: float
    issued_at: int | None = None
    stands: bool | None = True
    was_sent: bool = False
    held: dict = field(default_factory=dict, repr=False)  # The client's secrets.


@dataclass(eq=False)
class Connection:
    terms: Terms
    access: Deadline
    refresh: Deadline | None
    stands: bool | None = True
    held: dict = field(default_factory=dict, repr=False)


class Model:
    def __init__(self):
        self.now = 0.0
        self.issuers_ahead = 0  # How many seconds their clocks are fast.
        self.tickets, self.connections = [], []
        self.suspended = set()  # Inactive users and disabled clients.
        self.deleted = set()
        self.revocations = []  # The filters of each.
        self.withdrawn, self.ever_withdrawn = set(), set()  # Scopes and resources.

    def _in(self, seconds, leeway=0):
        return Deadline(self.now + seconds, self.now + seconds + leeway)

    # Verdicts

    def offers(self, resource):
        return not any(is_at(resource, each) for each in self.withdrawn)

    def serves(self, terms):
        is_barred = {terms.user, terms.client} & (self.suspended | self.deleted)
        return not is_barred and self.offers(terms.resource)

    def may_advance(self, ticket):
        verdict = all_of(ticket.stands, ticket.deadline.allows(self.now))
        if ticket.stage == Stage.AT_PROVIDER and not self.serves(ticket.terms):
            return all_of(verdict, None)  # A code gives no access yet.
        return all_of(verdict, self.serves(ticket.terms))

    def may_call(self, connection):
        is_timely = connection.access.allows(self.now)
        return all_of(connection.stands, is_timely, self.serves(connection.terms))

    def may_refresh(self, connection):
        is_timely = connection.refresh.allows(self.now)
        return all_of(connection.stands, is_timely, self.serves(connection.terms))

    def scope_bounds(self, terms):
        """The scopes that a token must have, and those that it may have."""
        return set(terms.scopes) - self.ever_withdrawn, set(terms.scopes)

    # Ways in

    def begin(self, terms):
        stage, deadline = {
            Way.CODE: (Stage.READY, self._in(CODE_SECONDS)),
            Way.DEVICE: (Stage.UNAPPROVED, self._in(DEVICE_SECONDS)),
            Way.PROVIDER: (Stage.AT_PROVIDER, self._in(VISIT_SECONDS)),
            Way.ASSERTION: (Stage.READY, self._in(ASSERTION_SECONDS, CLOCK_LEEWAY)),
            Way.WORKLOAD: (Stage.READY, self._in(WORKLOAD_SECONDS, CLOCK_LEEWAY)),
        }.get(terms.way, (Stage.READY, Deadline()))
        issued_at = int(self.now) + self.issuers_ahead if terms.way in VOUCHED else None
        self.tickets.append(Ticket(terms, stage, deadline, self.now, issued_at))
        if terms.way == Way.IMPORT and any(terms.match(**each) for each in self.revocations):
            self.tickets[-1].stands = None  # DOT's rows may not prove that it began afterwards.
        return self.tickets[-1]

    def approved(self, ticket):
        consented = self.now if ticket.stage == Stage.UNAPPROVED else ticket.began
        ticket.deadline = Deadline(consented + CODE_SECONDS, self.now + CODE_SECONDS)
        ticket.stage = Stage.READY

    def refused(self, ticket):
        ticket.was_sent = True
        if ticket.terms.way in CONSENTED:  # Whether a refusal spends it is left open.
            ticket.stands = all_of(ticket.stands, None)

    def redeemed(self, ticket):
        way, ticket.stage, ticket.was_sent = ticket.terms.way, Stage.REDEEMED, True
        if way not in VOUCHED:
            self.tickets.remove(ticket)
        dot_expiry = ticket.began + DOT_ACCESS_SECONDS
        access = {Way.API_KEY: Deadline(), Way.IMPORT: Deadline(dot_expiry, dot_expiry)}
        refresh = self._in(REFRESH_SECONDS) if way in REFRESHABLE else None
        connection = Connection(ticket.terms, access.get(way, self._in(ACCESS_SECONDS)), refresh)
        self.connections.append(connection)
        return connection

    def imported_again(self):
        """DOT's refresh tokens do not expire, so a copy that did may be made anew."""
        for each in self.connections:
            if each.terms.way == Way.IMPORT and not each.refresh.allows(self.now):
                each.refresh = Deadline(each.refresh.earliest, math.inf)

    def called(self, connection):
        if connection.terms.way == Way.IMPORT:  # An opaque token slides in place.
            latest = max(connection.access.latest, self.now + ACCESS_SECONDS)
            connection.access = Deadline(connection.access.earliest, latest)

    def refreshed(self, connection):
        # After a lost answer, the client may be given the refresh token of that answer.
        since = connection.held.pop("lost_at", self.now)
        connection.refresh = Deadline(since + REFRESH_SECONDS, self.now + REFRESH_SECONDS)
        connection.access = Deadline(
            min(self.now + ACCESS_SECONDS, connection.refresh.earliest), self.now + ACCESS_SECONDS
        )

    def lost_an_answer(self, connection):
        end = connection.held.setdefault("lost_at", self.now) + GRACE_SECONDS
        access = connection.access
        connection.access = Deadline(min(access.earliest, end), min(access.latest, end))

    # Ways out

    def end(self, **filters):
        self.revocations.append(filters)
        for each in self.connections:
            if each.terms.match(**filters):
                each.stands = False
        for each in self.tickets:
            if each.terms.match(**filters) and each.stage != Stage.UNAPPROVED:
                self._end_ticket(each)

    def _end_ticket(self, ticket):
        is_unused = ticket.terms.way in VOUCHED and ticket.stage != Stage.REDEEMED
        if not (is_unused and ticket.issued_at >= int(self.now)):
            ticket.stands = False
        elif ticket.was_sent or self._has_sent_a_later(ticket):
            ticket.stands = all_of(ticket.stands, None)  # The site could tell that it is older.

    def _has_sent_a_later(self, ticket):
        same = (ticket.terms.way, ticket.terms.user)
        sent = (e for e in self.tickets if e.was_sent and (e.terms.way, e.terms.user) == same)
        return any(each.issued_at > ticket.issued_at for each in sent)

    def end_one(self, connection):
        connection.stands, terms = False, connection.terms
        same = {"user": terms.user, "client": terms.client}
        for each in self.connections:
            if each.terms.way == terms.way and each.terms.match(**same, resource=terms.resource):
                if terms.way in VOUCHED:
                    each.stands = False
                elif terms.way == Way.CLIENT_CREDENTIALS:  # They may or may not be one connection.
                    each.stands = all_of(each.stands, None)
        for each in self.tickets:
            if terms.way in VOUCHED and each.terms.way == terms.way and each.terms.match(**same):
                self._end_ticket(each)

    def delete_client(self, client, *, returns):
        """If it `returns`, a new client has its id."""
        self.end(client=client)
        for each in self.tickets:
            if each.terms.client == client and each.stage == Stage.UNAPPROVED:
                each.stands = False
        self.suspended.discard(client)
        if not returns:
            self.deleted.add(client)

    # What ends nothing

    def dropped_a_key(self):
        """The docs ask for a wait, since a user code's digest cannot follow to a new key."""
        for each in self.tickets:
            if each.stage == Stage.UNAPPROVED:
                each.stands = all_of(each.stands, None)

    def suspend(self, name, is_suspended):
        (self.suspended.add if is_suspended else self.suspended.discard)(name)

    def withdraw(self, name, is_withdrawn):
        (self.withdrawn.add if is_withdrawn else self.withdrawn.discard)(name)
        self.ever_withdrawn |= self.withdrawn
