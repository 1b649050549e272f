"""The pages that read the log of calls, when it is long."""

import time
import tracemalloc
from datetime import timedelta
from functools import partial
from typing import Any

from django.conf import settings
from django.contrib.auth.models import User
from django.http import HttpRequest
from django.test import override_settings
from django.urls import resolve

from benchmarks import seeding, timing
from benchmarks.servers import OURS
from mcp_oauth.models import TokenFamily, ToolCall

FAMILIES = 1000
LIST = "/admin/mcp_oauth/toolcall/"


def pages(count: int = 1_000_000) -> None:
    operator = User.objects.create(username="operator", is_staff=True, is_superuser=True)
    busy, quiet = _seed(count)
    urls = {
        "overview": "/admin/mcp_oauth/overview/",
        "list": LIST,
        "list, last page": f"{LIST}?p=200",
        "by outcome": f"{LIST}?outcome__exact=failed",
        "by a rare outcome": f"{LIST}?outcome__exact=unknown",
        "by tool": f"{LIST}?tool=tool_7",
        "by a rare tool": f"{LIST}?tool=rare",
        "by a busy user": f"{LIST}?user={busy.user_id}",
        "by a busy client": f"{LIST}?client_id=busy",
        "by a quiet client": f"{LIST}?client_id=quiet",
        "by two that never meet": f"{LIST}?client_id=busy&tool=rare",
        "search, common": f"{LIST}?q=tool_1",
        "search, rare": f"{LIST}?q=quiet",
        "search, a reason": f"{LIST}?q=http_502",
        "search, nothing": f"{LIST}?q=nothing",
        "a busy connection": f"/admin/mcp_oauth/tokenfamily/{busy.pk}/change/",
        "a quiet connection": f"/admin/mcp_oauth/tokenfamily/{quiet.pk}/change/",
    }
    works = {name: partial(_page, url, operator) for name, url in urls.items()}
    works["a user's connections"] = partial(_page, "/oauth/connections", busy.user)
    with override_settings(MCP_OAUTH={**settings.MCP_OAUTH, "CALL_LOG": True}):
        print(f"pages with {count:,} calls, nine in ten of them from the last hour")
        for name, ms in timing.interleaved(works, 5, 1).items():
            print(f"  {name:24} {ms:9.1f} ms")
        _export(f"{LIST}export/?outcome__exact=failed", operator)
    ToolCall.objects.all().delete()
    TokenFamily.objects.filter(name="calls").delete()


def _seed(count: int) -> tuple[TokenFamily, TokenFamily]:
    """One connection makes half of the calls, and one made the oldest hundred."""
    OURS.connect()
    quiet = TokenFamily.objects.latest("created")
    seeding.copy(quiet, FAMILIES, id="md5('calls:' || (n - 1))::uuid", name="'calls'")
    first = ToolCall.objects.create(
        tool="rare",
        outcome="unknown",
        duration=timedelta(milliseconds=5),
        resource=quiet.resource,
        client_id="quiet",
        family=quiet,
        user=quiet.user,
    )
    seeding.copy(first, 100, created="now() - interval '29 days'")
    older = count // 10
    ago = (
        f"CASE WHEN n <= {older} THEN (1 - n / {older}.0) * interval '28 days' + interval '1 hour'"
        f" ELSE (1 - n / {count}.0) * interval '1 hour' END"
    )
    seeding.copy(
        first,
        count - 100,
        created=f"now() - {ago}",
        tool="'tool_' || mod(n, 41)",
        outcome="CASE mod(n, 23) WHEN 0 THEN 'failed' WHEN 1 THEN 'refused' ELSE 'done' END",
        duration="random() * interval '2 seconds'",
        client_id="CASE mod(n, 2) WHEN 0 THEN 'busy' ELSE 'client-' || mod(n, 199) END",
        family_id=f"md5('calls:' || mod(n, 2) * mod(n / 2, {FAMILIES}))::uuid",
    )
    first.delete()
    seeding.settle()
    busy = ToolCall.objects.filter(client_id="busy")[0].family
    assert busy
    return busy, quiet


def _request(url: str, user: Any) -> HttpRequest:
    request = timing.requests.get(url)
    request.user = user
    return request


def _page(url: str, user: Any) -> float:
    return timing.serve(_request(url, user))[0]


def _export(url: str, user: Any) -> None:
    def lines() -> int:
        request = _request(url, user)
        return sum(chunk.count(b"\n") for chunk in resolve(request.path).func(request))

    start = time.perf_counter()
    rows = lines() - 1
    seconds = time.perf_counter() - start
    tracemalloc.start()
    lines()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(f"  export of {rows:,} rows: {seconds:.1f} s, with at most {peak / 2**20:.1f} MiB held")
