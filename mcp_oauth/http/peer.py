"""Where a request came from, and whether it came securely."""

from collections.abc import Callable
from functools import wraps
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Any, TypeVar

from django.conf import settings
from django.core.exceptions import DisallowedHost
from django.http import HttpRequest
from django.http.request import split_domain_port

from mcp_oauth.conf import get_config
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.resources.issuer import asked_at
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url

T = TypeVar("T")

_PROXY_HEADERS = ("HTTP_X_FORWARDED_PROTO", "HTTP_X_FORWARDED_FOR", "HTTP_FORWARDED")
_SIGNS_OF_A_PROXY = (*_PROXY_HEADERS, "HTTP_X_REAL_IP", "HTTP_VIA")
_NAT64 = ip_network("64:ff9b::/47")  # RFC 6052 and RFC 8215
_Address = IPv4Address | IPv6Address


def address_of(request: HttpRequest) -> str:
    """The nearest hop that is not one of our proxies. Hops before it wrote their own lines."""
    return _subscriber(_nearest_stranger(request)[0])


def own_address_of(request: HttpRequest) -> str:
    """The same, or "" wherever it may be a proxy's, and so everybody's."""
    address, earlier = _nearest_stranger(request)
    meta, peer = request.META, _parse(request.META.get("REMOTE_ADDR") or "")
    if address == peer:
        tls_header = (settings.SECURE_PROXY_SSL_HEADER or ())[:1]
        is_relayed = any(name in meta for name in (*_SIGNS_OF_A_PROXY, *tls_header))
        # A server such as uvicorn may have taken the peer from that header already.
        is_sure = not is_relayed or list(map(_parse, earlier)) == [peer]
    else:
        is_sure = not earlier and bool(meta.get("HTTP_X_FORWARDED_FOR"))
    return _subscriber(address) if address and is_sure and not _is_trusted(address) else ""


def _nearest_stranger(request: HttpRequest) -> tuple[_Address | None, list[str]]:
    """With the hops that X-Forwarded-For has before it."""
    # A Unix socket has no address, and is as local as loopback.
    address = _parse(request.META.get("REMOTE_ADDR") or "127.0.0.1")
    hops = request.META.get("HTTP_X_FORWARDED_FOR", "").split(",")
    while hops and _is_trusted(address) and (forwarded := _parse(hops[-1])):
        address = forwarded
        hops.pop()
    return address, hops


def _is_trusted(address: _Address | None) -> bool:
    return address is not None and any(address in each for each in get_config().trusted_proxies)


def _subscriber(address: _Address | None) -> str:
    # Behind NAT64, all of IPv4 would be one /64.
    if isinstance(address, IPv6Address) and not (address.is_loopback or address in _NAT64):
        return str(ip_network((address, 64), strict=False))  # One subscriber has a whole /64.
    return str(address or "unknown")


def host_of(request: HttpRequest) -> str:
    try:
        return request.get_host()
    except DisallowedHost:  # Beside Django, no middleware has asked yet.
        return ""


def require_issuer(request: HttpRequest) -> None:
    if not get_config().issuers.here():
        raise Refusal(Reason.NO_ISSUER_HERE, quoted_url(f"{request.scheme}://{host_of(request)}"))


def at_its_host(view: Callable[..., T]) -> Callable[..., T]:
    """Within the view, the issuer is that of the request's host."""

    @wraps(view)
    def wrapped(request: HttpRequest, *args: Any, **kwargs: Any) -> T:
        with asked_at(host_of(request) if get_config().issuers.placeholder else ""):
            return view(request, *args, **kwargs)

    return wrapped


def _parse(text: str) -> _Address | None:
    text = text.strip()
    if text.startswith("[") or text.count(":") == 1:  # Some proxies add the port.
        text = split_domain_port(text)[0].strip("[]")
    try:
        address = ip_address(text.partition("%")[0])
    except ValueError:
        return None
    return (isinstance(address, IPv6Address) and address.ipv4_mapped) or address


def require_https(request: HttpRequest) -> None:
    if request.is_secure():
        return
    meta = request.META
    is_proxied = any(name in meta for name in _PROXY_HEADERS)
    from_loopback = uris.is_loopback_host(meta.get("REMOTE_ADDR"))
    # No one sign is enough, and a container or a test client hides any one of them.
    signs_of_loopback = (
        get_config().issuers.written.lower().startswith("http:"),  # Allowed on loopback only.
        uris.is_loopback_host(split_domain_port(meta.get("HTTP_HOST") or meta["SERVER_NAME"])[0]),
        from_loopback and not is_proxied,
    )
    if sum(signs_of_loopback) >= 2:
        return
    if not (is_proxied or from_loopback):
        raise Refusal(Reason.HTTPS_REQUIRED)
    fix = "make the proxy send the header in" if settings.SECURE_PROXY_SSL_HEADER else "set"
    detail = f"If a proxy ends TLS for this site, {fix} Django's SECURE_PROXY_SSL_HEADER."
    raise Refusal(Reason.HTTPS_REQUIRED, detail)
