"""Moving a resource's connections to a new URL."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache

from django.db.models import QuerySet
from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import (
    AuthorizationCode,
    Client,
    DeviceCode,
    Revocation,
    Token,
    TokenFamily,
    atomic,
)
from mcp_oauth.models.base import in_batches
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.storage import audit
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens import endings
from mcp_oauth.tokens.moving.plan import batches


@dataclass(frozen=True)
class Counts:
    families: int
    tokens: int
    codes: int
    clients: int


@dataclass
class Move:
    """Each step commits by itself, and running it again finishes what was interrupted."""

    old: str
    new: Resource
    spellings: set[str] = field(default_factory=set)  # Of `old`, as they are stored.
    codes: set[int] = field(default_factory=set)
    devices: set[int] = field(default_factory=set)
    clients: set[int] = field(default_factory=set)
    revocations: list[Revocation] = field(default_factory=list)

    def count(self) -> Counts:
        families = self._families()
        return self._counts(families.count(), Token.objects.filter(family__in=families).count())

    def run(self) -> Counts:
        if self.codes or self.devices or self.clients or self._families().exists():
            # Ahead of the work, so that an interrupted move leaves its trace too.
            detail = f"From {quoted_url(self.old)} to {self.new.url}."
            audit.record(audit.Kind.CLIENT, "resource_moved", detail)
        self._copy_revocations()  # First, or what they have ended could begin at the new URL.
        # Meanwhile a client may use both, so that no refresh finds its family out of bounds.
        self._allow(keep_old=True)
        for devices in batches(self.devices):
            DeviceCode.objects.filter(pk__in=devices).update(resource=self.new.url)
        for codes in batches(self.codes):
            AuthorizationCode.objects.filter(pk__in=codes).update(resource=[self.new.url])
        families = tokens = 0
        for ids in batches(each.pk for each in in_batches(self._families().only("pk"))):
            with atomic():
                families += self._families().filter(pk__in=ids).update(resource=self.new.url)
                tokens += Token.objects.filter(family__in=ids).update(resource=[self.new.url])
        self._allow(keep_old=False)
        return self._counts(families, tokens)

    def _families(self) -> QuerySet[TokenFamily]:
        return TokenFamily.objects.filter(resource__in=self.spellings)

    def _counts(self, families: int, tokens: int) -> Counts:
        return Counts(families, tokens, len(self.codes) + len(self.devices), len(self.clients))

    def _copy_revocations(self) -> None:
        """The originals stay, since the old URL may be served still, or again."""
        for each in self.revocations:
            endings.copy_to(each, self.new.url)

    def _allow(self, *, keep_old: bool) -> None:
        for pk in self.clients:
            row = Client.objects.filter(pk=pk)
            with atomic():
                row.update(updated=timezone.now())  # Holds the row while its list is read.
                for urls in row.values_list("allowed_resources", flat=True):
                    moved = [self.new.url if url in self.spellings else url for url in urls]
                    allowed = dict.fromkeys([*moved, *(urls if keep_old else ())])
                    row.update(allowed_resources=list(allowed))


def moves_between(old: str, new: Resource) -> list[Move]:
    """One move, or between two patterns, one more for each customer whose URL is stored."""
    destination = _destinations(old, new)
    moves = {new.url: Move(old, new, {old})}

    @cache
    def move_of(url: str) -> Move | None:
        if (target := destination(url)) is None:
            return None
        move = moves.setdefault(target.url, Move(url, target))
        move.spellings.add(url)
        return move

    for url in TokenFamily.objects.order_by().values_list("resource", flat=True).distinct():
        move_of(url)
    for device in in_batches(DeviceCode.objects.only("resource")):
        if move := move_of(device.resource):
            move.devices.add(device.pk)
    for code in in_batches(AuthorizationCode.objects.filter(family=None).only("resource")):
        for move in filter(None, map(move_of, code.resource)):
            move.codes.add(code.pk)
    for client in in_batches(Client.objects.only("allowed_resources")):
        for move in filter(None, map(move_of, client.allowed_resources)):
            move.clients.add(client.pk)
    for revocation in in_batches(Revocation.objects.exclude(resource="")):
        if move := move_of(revocation.resource):
            move.revocations.append(revocation)
        elif get_config().is_among(old, [revocation.resource]):  # A customer leaves its pattern.
            moves[new.url].revocations.append(revocation)
    return [moves.pop(new.url), *(moves[url] for url in sorted(moves))]


def _destinations(old: str, new: Resource) -> Callable[[str], Resource | None]:
    """Where each stored URL goes. One that another resource has, on either side, stays."""
    config, source = get_config(), replace(new, url=old, pattern=None, params={})
    # RESOURCES need no longer list it. Then it comes last, and loses any tie.
    entries = {each.address: each for each in (*config.resources, source)}
    former = Resolver(tuple(entries.values()))

    def destination(url: str) -> Resource | None:
        found = former.resource_or_pattern(url)
        if found is None or not source.includes(found):
            return None
        target = config.resource(new.url.format_map(found.params)) if found.params else new
        return target if target and new.includes(target) else None

    return destination
