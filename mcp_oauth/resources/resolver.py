"""From a URL, or a request, to the resource that it names.

`_best` alone ranks resources, so that no two callers can disagree about whose a URL is.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import count
from urllib.parse import unquote

from mcp_oauth.resources.address import ANY, Address
from mcp_oauth.resources.resource import Resource, with_any_label
from mcp_oauth.strings import uris

_LONGEST_REMEMBERED = 512


@dataclass(frozen=True)
class Resolver:
    resources: tuple[Resource, ...]

    @cached_property
    def literals(self) -> list[Resource]:
        return [each for each in self.resources if not each.placeholders]

    @cached_property
    def patterns(self) -> list[Resource]:
        return [each for each in self.resources if each.placeholders]

    @property
    def default_resource(self) -> Resource | None:
        """For a request that names none. A customer is never guessed."""
        return next(iter(self.literals), None)

    # By URL

    def resource(self, url: str) -> Resource | None:
        """The resource whose URL this is, however it is spelled. Never a pattern."""
        return _unless_pattern(self._by_url.get(url) or self._owner_of(url))

    def resource_or_pattern(self, url: str) -> Resource | None:
        """For what an operator writes, which may be one of the settings' patterns."""
        return self._by_url.get(url) or self._by_address.get(Address.of(url)) or self.resource(url)

    def resource_named(self, url: str) -> Resource | None:
        """The resource that a client means. It may send whatever URL its user pasted."""
        pasted = uris.without_query(url)
        for shortened in uris.with_parents(pasted):
            if found := self._owner_of(shortened):
                return _unless_pattern(found)
        host = uris.origin(pasted).partition("://")[2]
        here = self.resources_on(host)
        lone = _only([each for each in here if each.is_on(host)] or here)
        named = lone and self.filled_in(lone, host, lone.path)
        return named if named and uris.is_origin_of(url, named.url) else None

    def is_among(self, url: str, written: Iterable[str]) -> bool:
        """Whether an operator's URLs or patterns name this URL, which may no longer be served."""
        if url in (written := list(written)):
            return True
        own = self.resource(url)
        if own is None:
            address = Address.of(url)
            return address is not None and address in map(Address.of, written)
        named = filter(None, map(self.resource_or_pattern, written))
        return any(each.includes(own) for each in named)

    # By request

    def serving(self, host: str, path: str) -> Resource | None:
        """The resource that a request is under. Never a pattern."""
        is_small = len(host) + len(path) <= _LONGEST_REMEMBERED  # Both are a stranger's text.
        return (self._recently_served if is_small else self._serving)(host, path)

    @cached_property
    def _recently_served(self) -> Callable[[str, str], Resource | None]:
        """Each guarded call asks, and the answer follows from the settings alone."""
        return lru_cache(maxsize=256)(self._serving)

    def _serving(self, host: str, path: str) -> Resource | None:
        if here := self.resources_on(host):
            return _unless_pattern(_best(here, host, path))
        # A proxy may have rewritten the host. That matters only if there are several.
        covering = self.covering(path)
        is_clear = len({each.address.origin for each in covering}) == 1
        return _unless_pattern(_best(covering, host, path)) if is_clear else None

    def filled_in(self, resource: Resource, host: str, path: str) -> Resource | None:
        """What a request makes of a given pattern, unless another resource has that URL."""
        made = resource.for_request(host, path)
        return made if made and self.resource(made.url) == made else None

    def described_at(self, host: str, path: str) -> Resource | None:
        """The resource whose document is at this path. Clients fall back on the root's."""
        served = self.serving(host, path)
        if served and served.is_at(path):
            return served
        # A view that names its resource works under any Host, and so must the document.
        elsewhere = (each for each in self.possible_at(path) if each.is_at(path))
        if path:
            choices = [] if served else list(elsewhere)
        else:
            here = self.resources_on(host)
            here.sort(key=lambda each: (not each.is_on(host), len(each.placeholders)))
            choices = [*here, *elsewhere, *self.literals]
        made = (self.filled_in(each, host, path or each.path) for each in choices)
        return next(filter(None, made), None)

    def possible_at(self, path: str) -> Iterator[Resource]:
        """For the URLconf, which knows no hosts: each entry that has this path on some host."""
        for host in dict.fromkeys(map(self._a_host_of, self.covering(path))):
            if found := _best(self.resources_on(host), host, path):
                yield found.configured

    def covering(self, path: str) -> list[Resource]:
        """On any host, and in no order of rank."""
        return [each for each in self.resources if each.covers(path)]

    def resources_on(self, host: str) -> list[Resource]:
        """In the settings' order. All spellings of loopback are one host."""
        keys = [host.lower(), with_any_label(host)]
        if self._has_loopback:
            keys.append(uris.any_loopback(f"http://{host}") or "")
        indexes = {index for key in keys for index in self._by_host.get(key, ())}
        return [self.resources[index] for index in sorted(indexes)]

    def _owner_of(self, url: str) -> Resource | None:
        """A pattern, if the URL has its shape and is no valid customer's."""
        address = Address.of(url)
        if address is None or address.is_pattern:
            return None
        if literal := self._by_address.get(address):
            return literal
        host, path = address.host, unquote(address.path)
        here = (e for e in self.resources_on(host) if e.address.scheme == address.scheme)
        found = _best((each for each in here if each.is_at(path)), host, path)
        # A request's path does not tell "/" from "%2F". A URL does.
        if found and not found.placeholders and found.address.segments != address.segments:
            return found.pattern
        return found

    def _a_host_of(self, resource: Resource) -> str:
        """For a pattern, that of a customer who has no entry of their own."""
        host = resource.address.host
        if not resource.has_any_subdomain:
            return host
        customers = (host.replace(ANY, str(number)) for number in count())
        return next(each for each in customers if each not in self._by_host)

    @cached_property
    def _by_url(self) -> dict[str, Resource]:
        return {each.url: each for each in self.resources}

    @cached_property
    def _by_address(self) -> dict[Address | None, Resource]:
        return {each.address: each for each in self.resources}

    @cached_property
    def _by_host(self) -> dict[str, list[int]]:
        indexes = defaultdict(list)
        for index, each in enumerate(self.resources):
            for key in filter(None, (*each.hosts, uris.any_loopback(each.address.origin))):
                indexes[key].append(index)
        return dict(indexes)

    @cached_property
    def _has_loopback(self) -> bool:
        return any(each.address.scheme == "http" for each in self.resources)


def _best(resources: Iterable[Resource], host: str, path: str) -> Resource | None:
    """The longest path, then the host as it is spelled, then the fewest placeholders, then the
    first. If only patterns have that path and the values fit none, one of them comes back as it is,
    so that the request does not fall to a shorter path."""
    path = path.rstrip("/")
    covering = [each for each in resources if each.covers(path)]
    longest = max((each.depth for each in covering), default=0)
    tied = [each for each in covering if each.depth == longest]
    tied = [each for each in tied if each.is_on(host)] or tied
    if len({each.origin for each in tied if not each.has_any_subdomain}) > 1:
        return None
    tied.sort(key=lambda each: len(each.placeholders))
    made = (each.for_request(host, path) for each in tied)
    return next(filter(None, made), next(iter(tied), None))


def _unless_pattern(resource: Resource | None) -> Resource | None:
    return None if resource is None or resource.placeholders else resource


def _only(found: list[Resource]) -> Resource | None:
    return found[0] if len(found) == 1 else None
