"""Which issuer is this? ISSUER is one URL, or with a placeholder, one for each customer."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from urllib.parse import urlsplit

from mcp_oauth.resources.address import PLACEHOLDER
from mcp_oauth.resources.resource import LABEL, Resource
from mcp_oauth.strings import uris

_host = ContextVar("mcp_oauth_host", default="")


@contextmanager
def asked_at(host: str) -> Iterator[None]:
    """For the length of a request to one of our endpoints or pages."""
    token = _host.set(host)
    try:
        yield
    finally:
        _host.reset(token)


@dataclass(frozen=True)
class Issuers:
    """Each method gives "" where there is no such issuer."""

    written: str

    @cached_property
    def placeholder(self) -> str:
        return "".join(PLACEHOLDER.findall(self.written))

    @cached_property
    def sample(self) -> str:
        """For what they all share, such as the scheme and the path."""
        return self._for("x")

    @cached_property
    def domain(self) -> str:
        """The host, less any placeholder."""
        host = urlsplit(self.sample).hostname or ""
        return host.removeprefix("x.") if self.placeholder else host

    def here(self) -> str:
        """The one on the request's host. Only the customer's label is taken from there."""
        return self.on(_host.get())

    def on(self, host: str) -> str:
        return self._for(self._customer_on(host)) if self.placeholder else self.written

    def of(self, resource: Resource) -> str:
        return self._for(self._customer_of(resource)) if self.placeholder else self.written

    def includes(self, url: str) -> bool:
        """Whether it is any customer's, however it is spelled."""
        own = self.on(uris.origin(url).partition("://")[2])
        return bool(own) and uris.canonical(url) == uris.canonical(own)

    def is_astray(self, resource: Resource, host: str) -> bool:
        """Whether a request for it has come to another customer's host."""
        return self.on(host) not in ("", self.of(resource)) and not resource.is_on(host)

    def can_serve(self, entry: Resource) -> bool:
        """For one of RESOURCES."""
        return self.placeholder in entry.placeholders or bool(self.of(entry))

    def filled_in_here(self, url: str) -> str:
        """A URL from the settings, for the customer on the request's host."""
        return url.replace(f"{{{self.placeholder}}}", self._customer_on(_host.get()))

    def _customer_of(self, resource: Resource) -> str:
        if self.placeholder in resource.configured.placeholders:
            return resource.params.get(self.placeholder, "")
        return self._customer_on(resource.address.host)

    def _customer_on(self, host: str) -> str:
        label, _, rest = host.lower().partition(".")
        return label if rest.partition(":")[0] == self.domain else ""

    def _for(self, customer: str) -> str:
        return PLACEHOLDER.sub(customer, self.written) if LABEL.fullmatch(customer) else ""
