"""The shape of the settings once they are read. docs/settings.md describes each."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from ipaddress import IPv4Network, IPv6Network
from typing import Any
from urllib.parse import unquote, urlsplit

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from django.core.exceptions import ImproperlyConfigured

from mcp_oauth.conf import paths
from mcp_oauth.conf.calls import Quota
from mcp_oauth.conf.issuers import TrustedIssuer
from mcp_oauth.conf.providers import Provider as Provider
from mcp_oauth.resources.issuer import Issuers
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.resources.resource import Resource
from mcp_oauth.strings import uris

PrivateKey = RSAPrivateKey | Ed25519PrivateKey
ALGORITHMS = ("RS256", "EdDSA")
ID_TOKEN_ALGORITHM = "RS256"  # The one that every OpenID Connect client knows.
FORGIVING_GRACE_SECONDS = 60
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
DEVICE_CODE = "urn:ietf:params:oauth:grant-type:device_code"


def algorithm_of(key: PrivateKey) -> str:
    return "RS256" if isinstance(key, RSAPrivateKey) else "EdDSA"


@dataclass(frozen=True)
class Config(Resolver):
    issuers: Issuers
    chosen_site_name: object
    scopes: Mapping[str, object]
    implied_scopes: Mapping[str, tuple[str, ...]]
    access_token_seconds: float
    refresh_token_seconds: float
    code_seconds: float
    family_seconds: float | None
    refresh_reuse: str
    chosen_grace_seconds: float | None
    sliding_expiry: bool
    access_token_format: str
    signing_algorithm: str
    signing_key: PrivateKey | None = field(repr=False)
    encryption_keys: tuple[str, ...] = field(repr=False)
    dynamic_registration: bool
    registrations_per_hour: float
    redirect_schemes: tuple[str, ...]
    redirect_hosts: tuple[str, ...]
    metadata_documents: bool
    metadata_document_hosts: tuple[str, ...]
    pinned_documents: Mapping[str, Mapping[str, Any]]
    egress_proxy: str | None = field(repr=False)
    allowed_origins: tuple[str, ...] | None
    can_authorize: Callable[..., object] | None
    can_consent: Callable[..., object] | None
    site_tokens: Callable[..., object] | None
    can_call: Callable[..., object] | None
    call_log: bool
    call_limits: tuple[Quota, ...]
    verified_clients: Mapping[str, object]
    consent_url: str
    consent_form: Callable[..., Any] | None
    extra_claims: Callable[..., object] | None
    tool_challenges: bool
    trusted_issuers: Mapping[str, TrustedIssuer]
    openid_claims: Callable[..., object] | None
    device_flow: bool
    trusted_proxies: tuple[IPv4Network | IPv6Network, ...]
    revoke_on_password_change: bool
    retention_seconds: float
    hide_dot_admin: bool
    stream_recheck_seconds: float | None
    upstreams: Mapping[str, Provider]
    upstream_idle_seconds: float | None
    upstream_token_endpoint: bool

    @property
    def issuer(self) -> str:
        """The one that the request has come to. Outside our own views, use `issuers.of`."""
        if issuer := self.issuers.here():
            return issuer
        raise ImproperlyConfigured("ISSUER has a placeholder, and no customer is known here.")

    @property
    def site_name(self) -> object:
        if self.chosen_site_name is not None:
            return self.chosen_site_name
        return urlsplit(self.issuers.here()).hostname or self.issuers.domain

    def is_issued_here(self, url: str) -> bool:
        """False for another customer's resource. Of one that is gone, only its host can tell."""
        if not self.issuers.placeholder:
            return True
        if resource := self.resource(url):
            return self.issuers.of(resource) == self.issuer
        return self.issuers.on(urlsplit(url).netloc) in ("", self.issuer)

    def resource_asked_for(self, url: str | None) -> Resource | None:
        """What a client means at this issuer, even if it names nothing."""
        if url:
            found = [self.resource_named(url)]
        elif self.issuers.placeholder:
            found = [self.resource(self.issuers.filled_in_here(e.url)) for e in self.resources]
        else:
            found = [self.default_resource]
        return next((each for each in found if each and self.is_issued_here(each.url)), None)

    @cached_property
    def issuer_path(self) -> str:
        """As Django shows it in request.path, without a final slash."""
        return unquote(urlsplit(self.issuers.sample).path).rstrip("/")

    @cached_property
    def grant_types(self) -> list[str]:
        optional = {JWT_BEARER: bool(self.trusted_issuers), DEVICE_CODE: self.device_flow}
        always = ("authorization_code", "refresh_token", "client_credentials")
        return [*always, *(name for name, is_on in optional.items() if is_on)]

    @property
    def id_tokens_need_own_key(self) -> bool:
        return bool(self.openid_claims) and self.signing_algorithm != ID_TOKEN_ALGORITHM

    @property
    def refresh_grace_seconds(self) -> float:
        return self.grace_seconds_under(self.refresh_reuse)

    def grace_seconds_under(self, reuse: str) -> float:
        """The window for a client that has this policy and no window of its own."""
        chosen = self.chosen_grace_seconds
        if reuse == "strict" or (reuse == self.refresh_reuse and chosen is not None):
            return chosen or 0
        return chosen or FORGIVING_GRACE_SECONDS

    def endpoint(self, name: str) -> str:
        """The public URL of one of our routes. The Host header has no say in it."""
        return uris.origin(self.issuer) + paths.path_of(name)
