"""Where a browser may be sent.

DOT's matcher is not used, because it follows the host's OAUTH2_PROVIDER: wildcards meant for the
host's own applications would extend to anyone who registers.
"""

import re
from urllib.parse import urlencode

from django.http.request import validate_host

from mcp_oauth.conf import get_config
from mcp_oauth.conf.parsing import ANY_REVERSE_DOMAIN, UNSAFE_SCHEMES
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url

RULE = "Use https, http on loopback, or an allowed app scheme, with no fragment or user name."
# RFC 8252 §7.1. It begins with a top-level domain, which operating systems' dotted schemes do not.
# The slash sets it apart from a host and port that lack their "https://".
_REVERSE_DOMAIN = re.compile(
    r"([a-z]{2}|app|biz|cloud|com|dev|edu|gov|info|net|org|pro|tech|tools|xyz)(\.[a-z0-9-]+)+:/",
    re.IGNORECASE,
)


def is_acceptable(uri: str) -> bool:
    parts, schemes = uris.split(uri), get_config().redirect_schemes
    if parts is None:
        return False
    is_reverse_domain = ANY_REVERSE_DOMAIN in schemes and bool(_REVERSE_DOMAIN.match(uri))
    return uris.is_secure(uri) or parts.scheme in schemes or is_reverse_domain


def keep_acceptable(listed: list[str]) -> list[str]:
    """An app scheme that we do not know is dropped; anything dangerous refuses the lot."""
    kept = [uri for uri in dict.fromkeys(listed) if is_acceptable(uri)]
    for uri in listed:
        parts = uris.split(uri)
        if uri not in kept and (not kept or parts is None or parts.scheme in UNSAFE_SCHEMES):
            raise Refusal(Reason.BAD_REDIRECT_URI, f"{RULE} Got: {quoted_url(uri)}")
    return kept


def is_allowed_host(url: str) -> bool:
    """By REDIRECT_HOSTS. Any app can claim a reverse-domain scheme, whatever host follows it."""
    config, parts = get_config(), uris.split(url)
    if "*" in config.redirect_hosts:
        return True
    if parts is None or not parts.hostname:
        return False
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    is_known_scheme = parts.scheme in uris.PORTS or parts.scheme in config.redirect_schemes
    return is_known_scheme and validate_host(host, config.redirect_hosts)


def choose(client: Client, requested: str | None) -> str:
    registered = client.redirect_uris.split()
    uri = requested or (registered[0] if len(registered) == 1 else "")
    if not is_acceptable(uri) or _comparable(uri) not in map(_comparable, registered):
        raise Refusal(Reason.REDIRECT_MISMATCH, f"Got: {quoted_url(uri) if uri else 'none'}")
    if not (client.is_operator_made or is_allowed_host(uri)):
        raise Refusal(Reason.REDIRECT_HOST_NOT_ALLOWED, quoted_url(uri))
    return uri


def check_device(client: Client) -> None:
    """A device has no redirect URI, so REDIRECT_HOSTS is held against its document's URL."""
    if not (client.is_operator_made or is_allowed_host(client.client_id)):
        detail = "With REDIRECT_HOSTS, a device needs an operator's client or a listed document."
        raise Refusal(Reason.GRANT_NOT_ALLOWED, detail)


def with_params(uri: str, params: dict[str, str]) -> str:
    """The client's own query is kept byte for byte (RFC 6749 §3.1.2)."""
    return uri + ("&" if "?" in uri else "?") + urlencode(params, errors="surrogateescape")


def _comparable(uri: str) -> object:
    """Exact, but for the port on loopback, which a native app cannot know ahead (RFC 8252 §7.3)."""
    parts = uris.split(uri)
    if parts is None or not uris.is_loopback(uri):
        return uri
    return parts.scheme, parts.hostname, parts.path or "/", parts.query
