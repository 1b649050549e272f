"""The server's own work, side by side and at scale."""

import io
import time
import tracemalloc
from collections.abc import Callable
from functools import partial

from django.conf import settings
from django.core.management import call_command
from django.test import override_settings
from django_mcpz.oauth import models as mcpz
from django_mcpz.oauth.cleanup import clear_expired
from oauth2_provider import models as dot

from benchmarks import crowds, seeding, timing
from benchmarks.servers import ALL, DOT, MCPZ, OURS, user
from mcp_oauth.models import Token

_ADMIN_PAGES = (
    *("overview/", "tokenfamily/", "tokenfamily/?status=active", "tokenfamily/?q=bench"),
    *("token/", "token/?q=bench", "token/?q=nobody", "token/?kind__exact=api_key", "client/"),
    *("signingkey/", "auditevent/", "auditevent/?q=nobody"),
)


def compare() -> None:
    _calls("")
    with override_settings(MCP_OAUTH={**settings.MCP_OAUTH, "CALL_LOG": True}):
        _calls(", with CALL_LOG")
    _report("refresh, public client", {s.name: timing.refreshing(s) for s in ALL}, 30, 10)
    confidential = {
        s.name: timing.posting(s, s.confidential_form()) for s in ALL if s.confidential_form
    }
    _report("token request, confidential client", confidential, 5, 1)


def _calls(note: str, rounds: int = 40, run: int = 10) -> None:
    _report(f"a repeated call{note}", {s.name: timing.verifying(s) for s in ALL}, rounds, run)
    with crowds.gathered(2 * (rounds + 2) * run) as crowd:
        tokens = {s: crowd.tokens(s) for s in ALL}
        for title, to_the_end in (("until its answer", False), ("with what follows it", True)):
            works = {s.name: timing.calling(s, tokens[s], to_the_end=to_the_end) for s in ALL}
            _report(f"a first call{note}, {title}", works, rounds, run)


def _report(title: str, works: dict[str, timing.Work], rounds: int, run: int) -> None:
    print(title)
    medians = timing.interleaved(works, rounds, run)
    for name, ms in medians.items():
        sql = timing.statements(works[name])
        counted = f"{len(sql):2} round trips, {timing.commits(sql)} commits"
        print(f"  {name:12} {ms:9.3f} ms  {counted} {ms / medians[OURS.name]:6.2f} x ours")


def compare_reaping(count: int = 100_000) -> None:
    print(f"reap {count:,} expired access tokens")
    for server in ALL:
        server.connect()
    expired = {"token_checksum": seeding.CHECKSUM, "expires": seeding.EXPIRED}
    dots = dot.AccessToken.objects.filter(source_refresh_token=None).latest("pk")
    seeding.copy(dots, count, **expired)
    theirs = {"digest": seeding.CHECKSUM, "expires_at": seeding.EXPIRED}
    seeding.copy(mcpz.AccessToken.objects.latest("pk"), count, **theirs)
    seconds = {OURS.name: _reap_ours(count)}
    seconds[DOT.name] = _seconds(partial(call_command, "cleartokens", stderr=io.StringIO()))
    seconds[MCPZ.name] = _seconds(clear_expired)
    assert max(dot.AccessToken.objects.count(), mcpz.AccessToken.objects.count()) < count
    for name, each in seconds.items():
        print(f"  {name:12} {each:9.3f} s {each / seconds[OURS.name]:22.1f} x ours")


def at_scale() -> None:
    """DOT's tables stay small, so its time in the same rounds shows how the machine drifted."""
    for size in (0, 100_000, 1_000_000):
        if size:
            seeding.grow_to(size)
        print(f"with {Token.objects.count():,} stored tokens")
        for title, make in (("verify", timing.verifying), ("refresh", timing.refreshing)):
            ms = timing.interleaved({s.name: make(s) for s in (OURS, DOT)}, 15)
            print(f"  {title:8} {ms[OURS.name]:7.3f} ms  (control: DOT {ms[DOT.name]:.3f} ms)")
        if size:
            pages = timing.interleaved({page: partial(_admin, page) for page in _ADMIN_PAGES}, 3, 1)
            slowest = max(pages, key=pages.__getitem__)
            print(f"  slowest of {len(pages)} admin pages: {pages[slowest]:.0f} ms ({slowest})")
            tracemalloc.start()
            seconds = _reap_ours(size)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            print(f"  reap {size:,} more: {seconds:.2f} s, Python's peak {peak / 1024:.0f} KiB")


def long_family(rotations: int = 10_000) -> None:
    old = timing.refreshing(OURS)
    seeding.age_newest_family(rotations)
    ms = timing.interleaved({"old": old, "new": timing.refreshing(OURS)}, 15)
    print(
        f"refresh after {rotations:,} rotations: {ms['old']:.3f} ms; new family {ms['new']:.3f} ms"
    )


def _reap_ours(count: int) -> float:
    call_command("reap_tokens", verbosity=0)
    before, row = Token.objects.count(), Token.objects.filter(kind="access").latest("pk")
    seeding.copy(row, count, token_checksum=seeding.CHECKSUM, expires=seeding.EXPIRED)
    seeding.settle()
    seconds = _seconds(partial(call_command, "reap_tokens", verbosity=0))
    assert Token.objects.count() <= before
    return seconds


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _admin(page: str) -> float:
    request = timing.requests.get(f"/admin/mcp_oauth/{page}")
    request.user = user()
    return timing.serve(request)[0]
