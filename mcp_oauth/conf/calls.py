"""Reading CALL_LIMITS and VERIFIED_CLIENTS."""

import re
from dataclasses import dataclass

from django.utils.functional import Promise

from mcp_oauth.conf.reader import Reader
from mcp_oauth.strings import uris

_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
_RATE = re.compile(rf"\s*([1-9][0-9]{{0,8}})\s*/\s*({'|'.join(_SECONDS)})\s*")
# The narrowest first, so that one caller's excess never holds part of a wider allowance.
_KINDS = ("connection", "anonymous", "user", "context", "resource")
_NAME = re.compile(r"connection|anonymous|user|resource|context\..+")


@dataclass(frozen=True)
class Quota:
    name: str
    count: int
    period: str

    @property
    def seconds(self) -> int:
        return _SECONDS[self.period]

    @property
    def kind(self) -> str:
        return self.name.partition(".")[0]


def read_call_limits(read: Reader) -> tuple[Quota, ...]:
    quotas = []
    for name, rate in read.mapping("CALL_LIMITS").items():
        if not _NAME.fullmatch(name):
            remedy = "Use user, connection, resource, anonymous or context.<key>."
            read.fail("CALL_LIMITS", f"has the key {name!r}", remedy)
        elif parts := isinstance(rate, str) and _RATE.fullmatch(rate):
            quotas.append(Quota(name, int(parts[1]), parts[2]))
        else:
            remedy = "Write it like '600/minute', with second, minute, hour or day."
            read.fail("CALL_LIMITS", f"has no valid rate for {name!r}", remedy)
    return tuple(sorted(quotas, key=lambda each: _KINDS.index(each.kind)))


def read_verified_clients(read: Reader) -> dict[str, object]:
    names = dict(read.mapping("VERIFIED_CLIENTS"))
    for url, name in names.items():
        if not url.startswith("https://") or not uris.split(url) or uris.is_loopback(url):
            remedy = "Give a document's URL or a redirect URI, exactly: https, and not on loopback."
            read.fail("VERIFIED_CLIENTS", f"has {url!r}", remedy)
        elif not (isinstance(name, Promise) or (isinstance(name, str) and name.strip())):
            read.fail("VERIFIED_CLIENTS", f"has no name for {url!r}", "Give the name to show.")
    return names
