"""Listing one organisation's connections among many."""

import time
from functools import partial
from typing import Any

from benchmarks import seeding, timing
from benchmarks.servers import OURS
from mcp_oauth.connections import list_connections
from mcp_oauth.models import TokenFamily

EACH = 50


def one_organisation(count: int = 100_000) -> None:
    OURS.connect()
    number = f"(n - 1) / {EACH}"
    seeding.copy(
        TokenFamily.objects.latest("created"),
        count,
        id="gen_random_uuid()",
        created="now() - random() * interval '29 days'",
        context=f"jsonb_build_object('organisation', {number})",
        resource=f"'https://example.com/teams/' || {number} || '/mcp'",
    )
    seeding.settle()
    works = {
        "by context": partial(_listing, context={"organisation": 7}),
        "by resource": partial(_listing, resource="https://example.com/teams/7/mcp"),
    }
    print(f"list one organisation's {EACH} among {count:,} connections")
    for name, ms in timing.interleaved(works, 5, 3).items():
        print(f"  {name:12} {ms:9.1f} ms")
    TokenFamily.objects.filter(context__isnull=False).delete()


def _listing(**filters: Any) -> float:
    start = time.perf_counter()
    assert len(list_connections(**filters)) == EACH
    return time.perf_counter() - start
