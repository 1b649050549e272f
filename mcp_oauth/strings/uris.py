"""Parsing and comparing URIs. No input makes these functions raise."""

import ipaddress
import re
from collections.abc import Iterator
from urllib.parse import SplitResult, urlsplit

MAX_LENGTH = 2048
PORTS = {"http": 80, "https": 443}
# Browsers and urlsplit disagree about backslashes and blanks, so those never get as far as either.
_URI_CHARACTERS = re.compile(r"[A-Za-z0-9\-._~:/?\[\]@!$&'()*+,;=%]+")
_WEB_AUTHORITY = re.compile(r"([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?")
_ESCAPE = re.compile(r"%[0-9A-Fa-f]{2}")


def split(uri: str) -> SplitResult | None:
    """The parts of an absolute URI that has no fragment and no user name."""
    if len(uri) > MAX_LENGTH or not _URI_CHARACTERS.fullmatch(uri):
        return None
    try:
        parts = urlsplit(uri)
        _ = parts.port
    except ValueError:
        return None
    if not parts.scheme or "@" in parts.netloc:
        return None
    if parts.scheme in PORTS and not _WEB_AUTHORITY.fullmatch(parts.netloc):
        return None
    return parts


def is_loopback_host(host: str | None) -> bool:
    if host and host.endswith(".localhost"):  # RFC 6761 §6.3
        return True
    try:
        return host == "localhost" or ipaddress.ip_address((host or "").strip("[]")).is_loopback
    except ValueError:
        return False


def is_loopback(uri: str) -> bool:
    parts = split(uri)
    return parts is not None and parts.scheme in PORTS and is_loopback_host(parts.hostname)


def is_on_device(redirect_uri: str) -> bool:
    """On loopback, or in an app's own scheme."""
    parts = split(redirect_uri)
    return parts is not None and (parts.scheme not in PORTS or is_loopback(redirect_uri))


def is_secure(uri: str) -> bool:
    """True for https, and for http on loopback."""
    parts = split(uri)
    return parts is not None and (parts.scheme == "https" or is_loopback(uri))


def origin(uri: str) -> str:
    """The origin of a web URL as a browser writes it, or "" for anything else."""
    parts = split(uri)
    if parts is None or parts.scheme not in PORTS:
        return ""
    authority = parts.netloc.lower().removesuffix(f":{PORTS[parts.scheme]}")
    return f"{parts.scheme}://{authority}"


def canonical(uri: str) -> str | None:
    """One spelling for the ways to write a web URL (RFC 3986 §6.2), final slashes dropped."""
    parts = split(uri)
    if parts is None or parts.scheme not in PORTS:
        return None
    path = _ESCAPE.sub(_normalise_escape, parts.path).rstrip("/")
    return origin(uri) + path + (f"?{parts.query}" if parts.query else "")


def any_loopback(uri: str) -> str | None:
    """Like `canonical`, and for plain http the same for every loopback host."""
    spelled = canonical(uri)
    if spelled is None or not (spelled.startswith("http:") and is_loopback(uri)):
        return spelled
    if (urlsplit(spelled).hostname or "").endswith(".localhost"):  # Each is a site of its own.
        return spelled
    port = urlsplit(spelled).port or PORTS["http"]
    return f"http://localhost:{port}{spelled.removeprefix(origin(uri))}"


def is_origin_of(pasted: str, url: str) -> bool:
    return bool(origin(url)) and any_loopback(without_query(pasted)) == any_loopback(origin(url))


def without_query(uri: str) -> str:
    return uri.partition("?")[0] if split(uri) else uri


def with_parents(uri: str) -> Iterator[str]:
    """A web URL, then each URL that its path lies under. Nothing if it has dot segments."""
    root = origin(uri)
    segments = (canonical(uri) or "").removeprefix(root).split("/")
    if root and not {".", ".."} & set(segments):
        for length in range(len(segments), 0, -1):
            yield root + "/".join(segments[:length])


def _normalise_escape(match: re.Match[str]) -> str:
    char = chr(int(match[0][1:], 16))
    return char if char.isascii() and (char.isalnum() or char in "-._~") else match[0].upper()
