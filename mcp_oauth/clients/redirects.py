"""Where a browser may be sent.

DOT's matcher is not used, because it follows the host's OAUTH2_PROVIDER: wildcards meant for the
host's own applications would extend to anyone who registers.
"""

from urllib.parse import urlencode

from mcp_oauth import uris
from mcp_oauth.conf import get_config
from mcp_oauth.conf.parsing import UNSAFE_SCHEMES
from mcp_oauth.errors import Refusal
from mcp_oauth.models import Client
from mcp_oauth.reasons import Reason

RULE = "Use https, http on loopback, or an allowed app scheme, with no fragment or user name."


def is_acceptable(uri: str) -> bool:
    parts = uris.split(uri)
    return uris.is_secure(uri) or bool(parts and parts.scheme in get_config().redirect_schemes)


def keep_acceptable(listed: list[str]) -> list[str]:
    """An app scheme that we do not know is dropped; anything dangerous refuses the lot."""
    kept = [uri for uri in dict.fromkeys(listed) if is_acceptable(uri)]
    for uri in listed:
        parts = uris.split(uri)
        if uri not in kept and (not kept or parts is None or parts.scheme in UNSAFE_SCHEMES):
            raise Refusal(Reason.BAD_REDIRECT_URI, f"{RULE} Got: {uri}")
    return kept


def choose(client: Client, requested: str | None) -> str:
    registered = client.redirect_uris.split()
    uri = requested or (registered[0] if len(registered) == 1 else "")
    if not is_acceptable(uri) or _comparable(uri) not in map(_comparable, registered):
        raise Refusal(Reason.REDIRECT_MISMATCH, f"Got: {uri or 'none'}")
    return uri


def with_params(uri: str, params: dict[str, str]) -> str:
    """The client's own query is kept byte for byte (RFC 6749 §3.1.2)."""
    return uri + ("&" if "?" in uri else "?") + urlencode(params, errors="surrogateescape")


def _comparable(uri: str) -> object:
    """Exact, but for the port on loopback, which a native app cannot know ahead (RFC 8252 §7.3)."""
    parts = uris.split(uri)
    if parts is None or not uris.is_loopback(uri):
        return uri
    return parts.scheme, parts.hostname, parts.path or "/", parts.query
