"""From the MCP_OAUTH dict to a Config. The defaults stand here."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from django.forms import BaseForm, FileField, PasswordInput
from django.utils.functional import Promise

from mcp_oauth.conf.calls import read_call_limits, read_verified_clients
from mcp_oauth.conf.issuers import read_trusted_issuers
from mcp_oauth.conf.providers import read_providers
from mcp_oauth.conf.reader import Reader, is_string_list
from mcp_oauth.conf.resources import read_implied_scopes, read_issuers, read_resources, read_scopes
from mcp_oauth.conf.types import ALGORITHMS, Config, PrivateKey, algorithm_of
from mcp_oauth.resources.issuer import Issuers
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import conceals

HOUR = 3600
DAY = 24 * HOUR
ANY_REVERSE_DOMAIN = "*.*"
_REUSE_POLICIES = ("strict", "forgiving", "same-address")
_APP_SCHEMES = (
    *("antigravity", "chatgpt", "claude", "codex", "cursor", "goose", "jetbrains", "kiro"),
    *("lmstudio", "raycast", "trae", "vscode", "vscode-insiders", "vscodium", "warp", "windsurf"),
    *("zed", ANY_REVERSE_DOMAIN),
)
# A browser runs these, reads them from disk or sends them in the clear. No setting allows them.
UNSAFE_SCHEMES = frozenset(
    {"about", "blob", "data", "file", "ftp", "http", "javascript", "vbscript", "view-source", "ws"}
)


@conceals
def parse(raw: object) -> tuple[Config, list[tuple[str, str]]]:
    read = Reader(raw, "MCP_OAUTH", [])
    return read_config(read), read.problems


def read_config(read: Reader) -> Config:
    issuers = read_issuers(read)
    long_session = read.choice("PROFILE", "standard", ("standard", "long-session")) != "standard"
    scopes = read_scopes(read)
    upstreams = read_providers(read)
    signing_key = _signing_key(read)
    grace_seconds = read.number("REFRESH_GRACE_SECONDS", 0, or_zero=True)
    resources = read_resources(read, issuers, scopes, upstreams)
    config = Config(
        issuers=issuers,
        chosen_site_name=read.get("SITE_NAME", None, _is_text, "a string"),
        resources=resources,
        scopes=scopes,
        implied_scopes=read_implied_scopes(read, scopes),
        access_token_seconds=read.number("ACCESS_TOKEN_SECONDS", 7 * DAY if long_session else HOUR),
        refresh_token_seconds=read.number("REFRESH_TOKEN_SECONDS", 30 * DAY),
        code_seconds=read.number("CODE_SECONDS", 300),
        family_seconds=read.limit("FAMILY_SECONDS", None),
        refresh_reuse=read.choice("REFRESH_REUSE", "strict", _REUSE_POLICIES),
        chosen_grace_seconds=grace_seconds if "REFRESH_GRACE_SECONDS" in read.raw else None,
        sliding_expiry=read.flag("SLIDING_EXPIRY", long_session),
        access_token_format=read.choice("ACCESS_TOKEN_FORMAT", "jwt", ("jwt", "opaque")),
        signing_algorithm=_signing_algorithm(read, signing_key),
        signing_key=signing_key,
        encryption_keys=_encryption_keys(read),
        dynamic_registration=read.flag("DYNAMIC_REGISTRATION", True),
        registrations_per_hour=read.number("REGISTRATIONS_PER_HOUR", 600),
        redirect_schemes=_redirect_schemes(read),
        redirect_hosts=_redirect_hosts(read),
        metadata_documents=read.flag("METADATA_DOCUMENTS", True),
        metadata_document_hosts=read.strings("METADATA_DOCUMENT_HOSTS", ("*",)),
        pinned_documents=read.mapping("PINNED_DOCUMENTS"),
        egress_proxy=_egress_proxy(read),
        allowed_origins=_allowed_origins(read),
        can_authorize=read.function("CAN_AUTHORIZE"),
        can_consent=read.function("CAN_CONSENT"),
        site_tokens=read.function("SITE_TOKENS"),
        can_call=read.function("CAN_CALL"),
        call_log=read.flag("CALL_LOG", False),
        call_limits=read_call_limits(read),
        verified_clients=read_verified_clients(read),
        consent_url=_consent_url(read, issuers),
        consent_form=_consent_form(read),
        extra_claims=read.function("EXTRA_CLAIMS"),
        tool_challenges=read.flag("TOOL_CHALLENGES", False),
        trusted_issuers=read_trusted_issuers(read, issuers, Resolver(resources), scopes),
        openid_claims=read.function("OPENID_CLAIMS"),
        device_flow=read.flag("DEVICE_FLOW", False),
        trusted_proxies=_trusted_proxies(read),
        revoke_on_password_change=read.flag("REVOKE_ON_PASSWORD_CHANGE", True),
        retention_seconds=read.number("RETENTION_SECONDS", 30 * DAY),
        hide_dot_admin=read.flag("HIDE_DOT_ADMIN", False),
        stream_recheck_seconds=read.limit("STREAM_RECHECK_SECONDS", 30),
        upstreams=upstreams,
        upstream_idle_seconds=read.limit("UPSTREAM_IDLE_SECONDS", 2 * HOUR),
        upstream_token_endpoint=read.flag("UPSTREAM_TOKEN_ENDPOINT", False),
    )
    read.reject_unknown_keys()
    return config


def _is_text(value: object) -> bool:
    return isinstance(value, str | Promise)


def _consent_url(read: Reader, issuers: Issuers) -> str:
    def valid(value: object) -> bool:
        if not isinstance(value, str) or value.startswith("//"):
            return False
        sample = value.replace(f"{{{issuers.placeholder}}}", "x").partition("#")[0]
        return uris.is_secure(f"https://x{sample}" if value.startswith("/") else sample)

    expected = "a path, or an https URL (http only on loopback), with no placeholder but ISSUER's"
    return str(read.get("CONSENT_URL", None, valid, expected) or "")


def _signing_key(read: Reader) -> PrivateKey | None:
    pem = read.get("SIGNING_KEY", None, lambda value: isinstance(value, str | bytes), "PEM text")
    if pem is None:
        return None
    try:
        key = load_pem_private_key(pem.encode() if isinstance(pem, str) else pem, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if isinstance(key, PrivateKey) and not (isinstance(key, RSAPrivateKey) and key.key_size < 2048):
        return key
    read.fail(
        "SIGNING_KEY",
        "is not a usable private key",
        "Give the text of an unencrypted PEM: RSA of 2048 bits or more, or Ed25519.",
    )
    return None


def _signing_algorithm(read: Reader, key: PrivateKey | None) -> str:
    algorithm = read.choice("SIGNING_ALGORITHM", algorithm_of(key) if key else "RS256", ALGORITHMS)
    if key and algorithm != algorithm_of(key):
        read.fail("SIGNING_ALGORITHM", "does not fit SIGNING_KEY", "Remove it; the key decides.")
    return algorithm


def _encryption_keys(read: Reader) -> tuple[str, ...]:
    keys = read.strings("ENCRYPTION_KEYS")
    if any(len(key) < 32 for key in keys):
        read.fail("ENCRYPTION_KEYS", "holds a short key", "Use 32 random characters or more.")
    return keys


def _redirect_schemes(read: Reader) -> tuple[str, ...]:
    schemes = tuple(each.lower() for each in read.strings("REDIRECT_SCHEMES", _APP_SCHEMES))
    if unsafe := UNSAFE_SCHEMES.intersection(schemes):
        read.fail("REDIRECT_SCHEMES", f"lists {min(unsafe)!r}", "List only the schemes of apps.")
    return schemes


def _redirect_hosts(read: Reader) -> tuple[str, ...]:
    hosts = read.strings("REDIRECT_HOSTS", ("*",))
    if not all(re.fullmatch(r"\*|[\w.-]+|\[[0-9a-fA-F:]+\]", each, re.ASCII) for each in hosts):
        remedy = "Write hosts as in ALLOWED_HOSTS, with no scheme or port: '.example.com'."
        read.fail("REDIRECT_HOSTS", "holds something that is not a host", remedy)
    return hosts


def _consent_form(read: Reader) -> type[BaseForm] | None:
    form = read.function("CONSENT_FORM")
    if form is None:
        return None
    if not (isinstance(form, type) and issubclass(form, BaseForm)):
        read.fail("CONSENT_FORM", "is not a form class", "Give a subclass of forms.Form.")
        return None
    for name, field in getattr(form, "base_fields", {}).items():
        if isinstance(field, FileField) or isinstance(field.widget, PasswordInput):
            remedy = "Remove it. A context is small, and is stored and shown in the clear."
            read.fail("CONSENT_FORM", f"takes a file or a password in {name!r}", remedy)
        elif name in ("allow", "deny", "grant"):
            read.fail(
                "CONSENT_FORM", f"has a field {name!r}", "Rename it; the page uses that name."
            )
    return form


def _egress_proxy(read: Reader) -> str | None:
    def valid(value: object) -> bool:
        if not isinstance(value, str):
            return False
        without_user = re.sub(r"(?<=://)[^/?#@\s]*@", "", value, count=1)
        return uris.canonical(without_user) == uris.origin(without_user)

    proxy: str | None = read.get("EGRESS_PROXY", None, valid, "a URL like 'http://proxy:3128'")
    return proxy


def _allowed_origins(read: Reader) -> tuple[str, ...] | None:
    def valid(value: list[str]) -> bool:
        return is_string_list(value) and all(uris.canonical(v) == uris.origin(v) for v in value)

    origins = read.get("ALLOWED_ORIGINS", None, valid, "a list like ['https://app.example.com']")
    return None if origins is None else tuple(uris.origin(each) for each in origins)


def _trusted_proxies(read: Reader) -> tuple[IPv4Network | IPv6Network, ...]:
    try:
        return tuple(ip_network(each, strict=False) for each in read.strings("TRUSTED_PROXIES"))
    except ValueError as error:
        read.fail("TRUSTED_PROXIES", f"is not valid ({error})", "Give addresses or networks.")
        return ()
