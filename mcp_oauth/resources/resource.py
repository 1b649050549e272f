"""An MCP server, or with placeholders in its URL, a pattern for one server a customer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlsplit

from mcp_oauth.strings import uris

if TYPE_CHECKING:
    from mcp_oauth.conf.providers import Provider

MAX_URL_LENGTH = 255
PLACEHOLDER = re.compile(r"\{([A-Za-z_][A-Za-z0-9_]*)\}")
_LABEL = re.compile(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?")
_SEGMENT = re.compile(r"(?!\.\.?$)[A-Za-z0-9._~-]+")


def as_regex(pattern: str) -> str:
    """Each placeholder stands for anything but a slash."""
    return "[^/]+".join(map(re.escape, PLACEHOLDER.split(pattern)[::2]))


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
    # A customer's resource is made from its pattern on each use, and never kept.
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
        if self.has_any_subdomain:
            return f"x.{host.lower().partition('.')[2]}" in self._hosts
        return host.lower() in self._hosts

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
            is_valid = is_valid and self.is_on(host) and bool(_LABEL.fullmatch(label))
        url = self.url.format_map(params)
        fits = is_valid and len(url) <= MAX_URL_LENGTH
        return replace(self, url=url, pattern=self, params=params) if fits else None

    @cached_property
    def _hosts(self) -> tuple[str, ...]:
        scheme, _, host = self.origin.partition("://")
        return (host,) if urlsplit(self.origin).port else (host, f"{host}:{uris.PORTS[scheme]}")

    @cached_property
    def _paths(self) -> re.Pattern[str]:
        segments = (
            f"(?P<{each[1:-1]}>[^/]*)"
            if each[1:-1] in self.placeholders and each[0] == "{"
            else re.escape(each)
            for each in self.path.split("/")
        )
        return re.compile("/".join(segments) + r"(?=/|\Z)")
