"""Reading SCOPES, DEFAULT_SCOPES, IMPLIED_SCOPES and RESOURCES."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from urllib.parse import urlsplit

from django.utils.translation import gettext_lazy as _

from mcp_oauth.conf.providers import Provider
from mcp_oauth.conf.reader import Reader, is_string_list
from mcp_oauth.resources.address import PLACEHOLDER, Address
from mcp_oauth.resources.issuer import Issuers
from mcp_oauth.resources.resolver import Resolver
from mcp_oauth.resources.resource import MAX_URL_LENGTH, Resource
from mcp_oauth.strings import uris

# RFC 6749 §3.3, less the comma and the plus sign, which clients use as separators.
_SCOPE_NAME = re.compile(r"[\x21\x23-\x2a\x2d-\x5b\x5d-\x7e]+")
_PATTERN = re.compile(r"\w+://(\{\}\.(?P<domain>[^/{}]+)|[^/{}]+)(/(\{\}|[^/{}]*))*")
_FOR_A_BACKEND = {"BACKEND_SECONDS", "FORWARD_IDENTITY", "HIDE_TOOLS", "PUBLIC_TOOLS"}


def read_scopes(read: Reader) -> Mapping[str, object]:
    scopes = read.mapping("SCOPES", {"mcp": _("Use this server's tools on your behalf")})
    if not scopes or not all(_SCOPE_NAME.fullmatch(name) for name in scopes):
        remedy = "Give at least one name, in ASCII without blanks, quotes, commas or plus signs."
        read.fail("SCOPES", "is empty or has a bad name", remedy)
    return scopes


def read_implied_scopes(read: Reader, scopes: Mapping[str, object]) -> dict[str, tuple[str, ...]]:
    implied = _scope_lists(read, "IMPLIED_SCOPES", scopes)
    _check_declared(read, "IMPLIED_SCOPES", implied, scopes)
    return implied


def read_resources(
    read: Reader, issuers: Issuers, scopes: Mapping[str, object], upstreams: Mapping[str, Provider]
) -> tuple[Resource, ...]:
    defaults = read.strings("DEFAULT_SCOPES", tuple(scopes)[:1])
    _check_declared(read, "DEFAULT_SCOPES", defaults, scopes)
    if scopes and not defaults:
        read.fail("DEFAULT_SCOPES", "is empty", "Name what a client gets when it asks for nothing.")
    entries = read.get(
        "RESOURCES",
        [issuers.written.rstrip("/") + "/mcp"] if issuers.written else [],
        lambda value: isinstance(value, list | tuple) and value,
        "a list of one or more URLs or dicts",
    )
    resources = []
    for index, entry in enumerate(entries):
        child = read.child({"URL": entry} if isinstance(entry, str) else entry, "RESOURCES", index)
        resource = _resource(child, scopes, defaults, upstreams)
        resources.append(replace(resource, customer_placeholder=issuers.placeholder))
    usable = tuple(each for each in resources if Address.of(each.url))  # The rest are reported.
    _check_audiences(read, Resolver(usable))
    for each in usable if issuers.placeholder else ():
        if not issuers.can_serve(each):
            remedy = f"Give it the placeholder {{{issuers.placeholder}}}, or one customer's host."
            read.fail("RESOURCES", f"has {each.url!r}, which is no customer's", remedy)
    return usable


def read_issuers(read: Reader) -> Issuers:
    read.require("ISSUER", "Set it to the site's public URL, such as 'https://example.com'.")
    url = _url(read, "ISSUER")
    if PLACEHOLDER.search(urlsplit(url).path):
        read.fail("ISSUER", "has a placeholder in its path", "Only its host may begin with one.")
        return Issuers("")
    return Issuers(url)


def _check_audiences(read: Reader, listed: Resolver) -> None:
    if len({each.address for each in listed.resources}) < len(listed.resources):
        read.fail("RESOURCES", "lists a URL twice", "Remove one; spelling does not set them apart.")
    for backend in (each.backend for each in listed.resources if each.forward_identity):
        if (found := listed.resource(backend)) and found.address == Address.of(backend):
            what = f"has {found.configured.url!r}, which takes in a BACKEND with FORWARD_IDENTITY"
            remedy = "Move one. The identity tokens would have the audience of an access token."
            read.fail("RESOURCES", what, remedy)


def _resource(
    read: Reader,
    scopes: Mapping[str, object],
    defaults: tuple[str, ...],
    upstreams: Mapping[str, Provider],
) -> Resource:
    def is_web_url(value: object) -> bool:
        return isinstance(value, str) and bool(uris.origin(value))

    read.require("URL", "Give the URL that clients connect to.")
    url = _url(read, "URL")
    if len(url) > MAX_URL_LENGTH:
        read.fail("URL", "is too long", f"Keep it to {MAX_URL_LENGTH} characters.")
    own = read.strings("SCOPES", tuple(scopes))
    _check_declared(read, "SCOPES", own, scopes)
    if scopes and not own:
        read.fail("SCOPES", "is empty", "Name at least one scope, or remove the key.")
    upstream = read.text("UPSTREAM")
    if upstream and upstream not in upstreams:
        read.fail("UPSTREAM", f"names {upstream!r}", "Add that provider to UPSTREAMS.")
    resource = Resource(
        url=url,
        name=read.get("NAME", "", lambda value: value is not None, "a name"),
        scopes=own,
        default_scopes=tuple(name for name in defaults if name in own) or own[:1],
        upstream=upstreams.get(upstream),
        backend=read.get("BACKEND", "", is_web_url, "an http or https URL with no user name"),
        backend_seconds=read.number("BACKEND_SECONDS", 300),
        forward_identity=read.flag("FORWARD_IDENTITY", False),
        needed_scopes=read.strings("REQUIRED_SCOPES"),
        public_tools=read.get("PUBLIC_TOOLS", None, is_string_list, "a list of tools' names"),
        hide_tools=read.flag("HIDE_TOOLS", False),
        tool_scopes=_scope_lists(read, "TOOL_SCOPES", scopes),
    )
    if stray := set(resource.needed_scopes).union(*resource.tool_scopes.values()) - set(own):
        read.fail("SCOPES", f"lacks {min(stray)!r}", "List all that the resource's tools need.")
    if (resource.needed_scopes or resource.tool_scopes) and not resource.backend:
        remedy = "REQUIRED_SCOPES and TOOL_SCOPES are for a BACKEND. Give a view's to `protect`."
        read.fail("BACKEND", "is missing", remedy)
    if both := set(resource.tool_scopes) & set(resource.public_tools or ()):
        read.fail("PUBLIC_TOOLS", f"has {min(both)!r}, which needs a scope", "Choose one.")
    if not resource.backend and (stray := _FOR_A_BACKEND & set(read.raw)):
        read.fail("BACKEND", "is missing", f"{min(stray)} is for a resource that has one.")
    read.reject_unknown_keys()
    return resource


def _url(read: Reader, key: str) -> str:
    url = read.raw.get(key)
    if not (isinstance(url, str) and (names := PLACEHOLDER.findall(url))):
        return read.url(key)
    read.known.append(key)
    sample, shape = PLACEHOLDER.sub("x", url), _PATTERN.fullmatch(PLACEHOLDER.sub("{}", url))
    if not (shape and uris.is_secure(sample) and "?" not in url and len(set(names)) == len(names)):
        remedy = (
            "Each has a name of its own, and is the host's first label or a whole path segment."
        )
        read.fail(key, "is not https, or has a placeholder where none may stand", remedy)
    elif shape["domain"] and not _is_one_owners(shape["domain"].lower().partition(":")[0]):
        read.fail(key, "could name anyone's host", "Follow the placeholder with your own domain.")
    else:
        return url
    return ""


def _is_one_owners(domain: str) -> bool:
    """As far as that can be told without the list of public suffixes."""
    is_name = re.fullmatch(r"([a-z0-9-]+\.)+[a-z][a-z0-9-]*", domain)
    is_registry = re.fullmatch(r"(ac|co|com|edu|gov|ne|net|or|org)\.[a-z]{2}", domain)
    return domain == "localhost" or bool(is_name and not is_registry)


def _scope_lists(
    read: Reader, key: str, scopes: Mapping[str, object]
) -> dict[str, tuple[str, ...]]:
    lists = read.mapping(key)
    if not all(map(is_string_list, lists.values())):
        read.fail(key, "is not valid", "Map each name to a list of scopes.")
        return {}
    for names in lists.values():
        _check_declared(read, key, names, scopes)
    return {name: tuple(names) for name, names in lists.items()}


def _check_declared(
    read: Reader, key: str, names: Iterable[str], scopes: Mapping[str, object]
) -> None:
    for name in names:
        if name not in scopes:
            read.fail(key, f"names the unknown scope {name!r}", "Add it to MCP_OAUTH['SCOPES'].")
