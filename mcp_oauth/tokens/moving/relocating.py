"""Moving a resource's connections to a new URL."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import AuthorizationCode, Client, Token, TokenFamily, atomic
from mcp_oauth.models.base import in_batches
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.storage import audit
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.tokens.moving.plan import batches


@dataclass(frozen=True)
class Counts:
    families: int
    tokens: int
    codes: int
    clients: int


class Move:
    """Each step commits by itself, and running it again finishes what was interrupted."""

    def __init__(self, old: str, new: Resource) -> None:
        self.old, self.new = old, new
        codes = in_batches(AuthorizationCode.objects.filter(family=None).only("resource"))
        self._codes = [each.pk for each in codes if any(map(self._is_old, each.resource))]
        clients = in_batches(Client.objects.only("allowed_resources"))
        self._clients = [e.pk for e in clients if any(map(self._is_old, e.allowed_resources))]
        stored = TokenFamily.objects.values_list("resource", flat=True).distinct()
        spellings = {old, uris.canonical(old) or old, *filter(self._is_old, stored)}
        self._families = TokenFamily.objects.filter(resource__in=spellings).only("resource")

    def count(self) -> Counts:
        families = tokens = 0
        for ids in batches(e.pk for e in in_batches(self._families) if self._is_old(e.resource)):
            families += len(ids)
            tokens += Token.objects.filter(family__in=ids).count()
        return Counts(families, tokens, len(self._codes), len(self._clients))

    def run(self) -> Counts:
        if self._codes or self._clients or self._families.exists():
            # Ahead of the work, so that an interrupted move leaves its trace too.
            detail = f"From {quoted_url(self.old)} to {self.new.url}."
            audit.record(audit.Kind.CLIENT, "resource_moved", detail)
        # Meanwhile a client may use both, so that no refresh finds its family out of bounds.
        self._allow(keep_old=True)
        for codes in batches(self._codes):
            AuthorizationCode.objects.filter(pk__in=codes).update(resource=[self.new.url])
        families = tokens = 0
        # Each URL is compared again here, since MariaDB does so without regard to case.
        for ids in batches(e.pk for e in in_batches(self._families) if self._is_old(e.resource)):
            with atomic():
                families += self._families.filter(pk__in=ids).update(resource=self.new.url)
                tokens += Token.objects.filter(family__in=ids).update(resource=[self.new.url])
        self._allow(keep_old=False)
        return Counts(families, tokens, len(self._codes), len(self._clients))

    def _allow(self, *, keep_old: bool) -> None:
        for pk in self._clients:
            row = Client.objects.filter(pk=pk)
            with atomic():
                row.update(updated=timezone.now())  # Holds the row while its list is read.
                for urls in row.values_list("allowed_resources", flat=True):
                    moved = [self.new.url if self._is_old(url) else url for url in urls]
                    allowed = dict.fromkeys([*moved, *(urls if keep_old else ())])
                    row.update(allowed_resources=list(allowed))

    def _is_old(self, url: str) -> bool:
        """Not by way of RESOURCES, which need no longer list it."""
        return (uris.canonical(url) or url) == (uris.canonical(self.old) or self.old)


def moves_between(old: str, new: Resource) -> Iterator[Move]:
    """One move, or between two patterns, one more for each customer whose URL is stored."""
    yield Move(old, new)
    if not new.placeholders:
        return
    stored = {*TokenFamily.objects.values_list("resource", flat=True).distinct()}
    for lists in (
        AuthorizationCode.objects.values_list("resource", flat=True),
        Client.objects.exclude(allowed_resources=[]).values_list("allowed_resources", flat=True),
    ):
        stored.update(*lists)
    former = Resolver((replace(new, url=old),))
    for url in sorted(stored):
        customer = former.resource(url)
        target = customer and get_config().resource(new.url.format_map(customer.params))
        current = get_config().resource(url)
        # A literal resource wins over a pattern, on either side.
        if target and target.pattern == new and (current is None or current.pattern):
            yield Move(url, target)
