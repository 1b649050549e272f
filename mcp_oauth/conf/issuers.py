"""Reading TRUSTED_ISSUERS."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from mcp_oauth.conf.reader import Reader
from mcp_oauth.resources.issuer import Issuers
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.resources.resource import Resource
from mcp_oauth.strings import uris


@dataclass(frozen=True, eq=False)
class TrustedIssuer:
    """Whoever may vouch for a user. A limit that is empty allows everything."""

    name: str
    url: str
    is_workload: bool
    jwks: Mapping[str, Any]
    jwks_uri: str
    user: Callable[..., object] | None
    clients: tuple[str, ...]
    resources: tuple[Resource, ...]
    scopes: tuple[str, ...]

    @property
    def own_client_id(self) -> str:
        """For a workload that names no client."""
        return f"workload:{self.name}"

    def speaks_for(self, resource: Resource) -> bool:
        return not self.resources or any(each.includes(resource) for each in self.resources)


def read_trusted_issuers(
    read: Reader, own: Issuers, resources: Resolver, scopes: Collection[str]
) -> dict[str, TrustedIssuer]:
    """By their URLs."""
    found: dict[str, TrustedIssuer] = {}
    for name, raw in read.named_entries("TRUSTED_ISSUERS").items():
        entry = read.child(raw, "TRUSTED_ISSUERS", name)
        issuer = _issuer(name, entry, resources, scopes)
        if issuer.url in found:
            entry.fail("ISSUER", "is listed twice", "Keep one entry for each issuer.")
        elif issuer.url and own.includes(issuer.url):
            entry.fail("ISSUER", "is this site", "Remove it, or our own tokens would be proof.")
        found[issuer.url] = issuer
    return found


def _issuer(name: str, read: Reader, resources: Resolver, scopes: Collection[str]) -> TrustedIssuer:
    def is_secure(value: object) -> bool:
        return isinstance(value, str) and uris.is_secure(value)

    read.require("ISSUER", "Give the `iss` of its assertions, exactly.")
    if read.raw.get("USER") is None:
        read.fail("USER", "is missing", "Name the function that finds the user for its claims.")
    named = {url: resources.resource_or_pattern(url) for url in _limit(read, "RESOURCES")}
    issuer = TrustedIssuer(
        name=name,
        url=read.url("ISSUER"),
        is_workload=read.choice("KIND", "enterprise", ("enterprise", "workload")) == "workload",
        jwks=read.mapping("JWKS"),
        jwks_uri=read.get("JWKS_URI", "", is_secure, "an https URL (http only on loopback)"),
        user=read.function("USER"),
        clients=_limit(read, "CLIENTS"),
        resources=tuple(filter(None, named.values())),
        scopes=_limit(read, "SCOPES"),
    )
    if "JWKS" in read.raw and (issuer.jwks_uri or not issuer.jwks):
        read.fail("JWKS", "is empty, or stands beside JWKS_URI", "Give one of the two, or neither.")
    if stray := [url for url, resource in named.items() if resource is None]:
        read.fail("RESOURCES", f"names {stray[0]!r}", "List only URLs from MCP_OAUTH['RESOURCES'].")
    if stray := [each for each in issuer.scopes if each not in scopes]:
        read.fail("SCOPES", f"names {stray[0]!r}", "List only names from MCP_OAUTH['SCOPES'].")
    read.reject_unknown_keys()
    return issuer


def _limit(read: Reader, key: str) -> tuple[str, ...]:
    listed = read.strings(key)
    if read.raw.get(key) in ([], ()):
        read.fail(key, "is empty", "Name at least one, or remove the key to set no limit.")
    return listed
