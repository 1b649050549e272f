"""From a URL to the resource that it names."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import unquote, urlsplit

from mcp_oauth.resources.resource import Resource
from mcp_oauth.strings import uris


@dataclass(frozen=True)
class Resolver:
    resources: tuple[Resource, ...]

    @cached_property
    def literals(self) -> list[Resource]:
        return [each for each in self.resources if not each.placeholders]

    @cached_property
    def patterns(self) -> list[Resource]:
        """The most specific first."""
        patterns = (each for each in self.resources if each.placeholders)
        return sorted(patterns, key=lambda each: len(each.placeholders))

    @property
    def default_resource(self) -> Resource | None:
        """For a request that names none. A customer is never guessed."""
        return next(iter(self.literals), None)

    def resource(self, url: str) -> Resource | None:
        """The resource whose URL this is, however it is spelled. Never a pattern."""
        if found := self._by_url.get(url):
            return found
        if (spelled := uris.canonical(url)) is None:
            return None
        alike = uris.any_loopback(url)
        literals = [each for each in self.literals if uris.any_loopback(each.url) == alike]
        if literals:
            return self._by_url.get(spelled) or _only(literals)
        parts = urlsplit(spelled)
        for pattern in self.patterns:
            found = pattern.for_request(parts.netloc, unquote(parts.path))
            if found and uris.any_loopback(found.url) == alike:
                return found
        return None

    def resource_or_pattern(self, url: str) -> Resource | None:
        """For what an operator writes, which may be a pattern as it stands in the settings."""
        return next((each for each in self.patterns if each.url == url), None) or self.resource(url)

    def is_among(self, url: str, written: Iterable[str]) -> bool:
        """Whether an operator's URLs or patterns name this URL, which may no longer be served."""
        own = self.resource(url)
        return any(
            each == url
            or (own is not None and self.resource_or_pattern(each) in (own, own.configured))
            for each in written
        )

    def resource_named(self, url: str) -> Resource | None:
        """The resource that a client means. It may send whatever URL its user pasted."""
        pasted = uris.without_query(url)
        for shortened in uris.with_parents(pasted):
            if found := self.resource(shortened):
                return found
        host = urlsplit(uris.origin(pasted)).netloc
        lone = _only(self.resources_on(host))
        found = lone and lone.for_request(host, lone.path)
        return found if found and uris.is_origin_of(url, found.url) else None

    def resources_on(self, host: str) -> list[Resource]:
        exact = [each for each in self.resources if each.is_on(host)]
        return exact or [e for e in self.resources if uris.is_origin_of(f"http://{host}", e.origin)]

    @cached_property
    def _by_url(self) -> dict[str | None, Resource]:
        return {key: each for each in self.literals for key in (each.url, uris.canonical(each.url))}


def _only(resources: Iterable[Resource]) -> Resource | None:
    found = list(resources)
    return found[0] if len(found) == 1 else None
