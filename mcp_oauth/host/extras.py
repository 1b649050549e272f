"""The seam between the core and the parts that need the `upstream` extra's libraries.

The core reaches those parts through these functions alone, and only for a resource that has an
UPSTREAM or a BACKEND.
"""

from collections.abc import Awaitable, Callable
from functools import cache
from typing import TYPE_CHECKING

from django.http import HttpResponseBase
from django.utils.module_loading import import_string

if TYPE_CHECKING:
    from mcp_oauth.upstream.seam import Upstream

Forward = Callable[..., Awaitable[HttpResponseBase]]


@cache
def upstream() -> "Upstream":
    seam: Upstream = import_string("mcp_oauth.upstream.seam.Upstream")()
    return seam


@cache
def proxy() -> Forward:
    forward: Forward = import_string("mcp_oauth.proxy.forwarding.forward")
    return forward
