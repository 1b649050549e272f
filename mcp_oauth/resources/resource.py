"""An MCP server, or with placeholders in its URL, a pattern for one server a customer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from mcp_oauth.resources.address import ANY, PLACEHOLDER, Address
from mcp_oauth.strings import uris

if TYPE_CHECKING:
    from mcp_oauth.conf.providers import Provider

MAX_URL_LENGTH = 255
LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_SEGMENT = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~-]+")


def with_any_label(host: str) -> str:
    """The host of the patterns that this one could be a customer of."""
    return f"{ANY}.{host.lower().partition('.')[2]}"


@dataclass(frozen=True, eq=False)
class Resource:
    url: str
    name: str
    scopes: tuple[str, ...]
    default_scopes: tuple[str, ...]
    upstream: "Provider | None"
    backend: str
    backend_seconds: float
    forward_identity: bool
    needed_scopes: tuple[str, ...]
    tool_scopes: Mapping[str, tuple[str, ...]]
    public_tools: tuple[str, ...] | None
    hide_tools: bool
    # The placeholder that ISSUER has too. Its value has to be fit for a host's label.
    customer_placeholder: str = ""
    # A customer's resource is made from its pattern when it is asked for, and never stored.
    pattern: "Resource | None" = None
    params: Mapping[str, str] = field(default_factory=dict)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Resource):
            return NotImplemented
        return self.url == other.url and self.configured is other.configured

    def __hash__(self) -> int:
        return hash(self.url)

    @property
    def configured(self) -> "Resource":
        return self.pattern or self

    def includes(self, other: "Resource") -> bool:
        """Whether it is `other`, or the pattern that `other` was made from."""
        return self in (other, other.configured)

    @cached_property
    def address(self) -> Address:
        if address := Address.of(self.url):
            return address
        raise ValueError(f"{self.url!r} is not a resource's URL.")

    @cached_property
    def placeholders(self) -> list[str]:
        return PLACEHOLDER.findall(self.url)

    @cached_property
    def has_any_subdomain(self) -> bool:
        return "://{" in self.url

    @cached_property
    def path(self) -> str:
        """As Django shows it in request.path, without a final slash."""
        return unquote(urlsplit(self.url).path).rstrip("/")

    @cached_property
    def depth(self) -> int:
        return self.path.count("/")

    @cached_property
    def origin(self) -> str:
        """With "x" for a placeholder."""
        return uris.origin(PLACEHOLDER.sub("x", self.url))

    @cached_property
    def metadata_url(self) -> str:
        path = urlsplit(self.url).path
        suffix = "" if path == "/" else path  # RFC 9728 §3.1
        return f"{self.origin}/.well-known/oauth-protected-resource{suffix}"

    def as_asked(self, host: str) -> "Resource":
        """Itself, or with its URL on `host` if that is another spelling of loopback."""
        asked = uris.origin(f"http://{host}")
        if asked == self.origin or not uris.is_origin_of(asked, self.origin):
            return self
        return replace(self, url=asked + urlsplit(self.url).path)

    def is_on(self, host: str) -> bool:
        return (with_any_label(host) if self.has_any_subdomain else host.lower()) in self.hosts

    def covers(self, path: str) -> bool:
        """Whether `path` is its own or lies under it. A placeholder stands for any segment."""
        return self._paths.match(path) is not None

    @property
    def provider_is_the_login(self) -> bool:
        return bool(self.upstream and self.upstream.sign_in)

    def is_at(self, path: str) -> bool:
        return self._paths.fullmatch(path) is not None

    def for_request(self, host: str, path: str) -> "Resource | None":
        """Itself, or the customer's resource that a pattern makes of this request, if valid."""
        if not self.placeholders:
            return self
        if not (match := self._paths.match(path)):
            return None
        params = match.groupdict()
        is_valid = all(map(_SEGMENT.fullmatch, params.values()))
        if self.has_any_subdomain:
            params[self.placeholders[0]] = label = host.lower().partition(".")[0]
            is_valid = is_valid and self.is_on(host) and bool(LABEL.fullmatch(label))
        if self.customer_placeholder in params:
            is_valid = is_valid and bool(LABEL.fullmatch(params[self.customer_placeholder]))
        url = self.url.format_map(params)
        fits = is_valid and len(url) <= MAX_URL_LENGTH
        return replace(self, url=url, pattern=self, params=params) if fits else None

    @cached_property
    def hosts(self) -> tuple[str, ...]:
        """As a Host header may spell its own."""
        scheme, host = self.address.scheme, self.address.host
        return (host,) if urlsplit(self.origin).port else (host, f"{host}:{uris.PORTS[scheme]}")

    @cached_property
    def _paths(self) -> re.Pattern[str]:
        segments = (
            f"(?P<{each[1:-1]}>[^/]*)" if PLACEHOLDER.fullmatch(each) else re.escape(unquote(each))
            for each in urlsplit(self.url).path.rstrip("/").split("/")
        )
        return re.compile("/".join(segments) + r"(?=/|\Z)")
