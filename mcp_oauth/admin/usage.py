"""What the log of calls says about tools."""

import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.db.models import Count, QuerySet
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import chart
from mcp_oauth.conf import get_config
from mcp_oauth.models import ToolCall

Outcome = ToolCall.Outcome

VIEW_CALLS = "mcp_oauth.view_toolcall"
MOST_RANKED = 10_000
_MOST_NAMED = 2000
_SHOWN = 10
_FAILURES = (Outcome.ERROR, Outcome.FAILED)
_SERIES = {"call": _("Calls"), "failed": _("Failures"), "refused": _("Refused")}


@dataclass
class Tool:
    name: str
    calls: int = 0
    failures: int = 0
    milliseconds: list[float] = field(default_factory=list)  # Of the calls that ran.

    @property
    def median(self) -> float:
        return self._percentile(50)

    @property
    def slow(self) -> float:
        return self._percentile(95)

    def _percentile(self, rank: int) -> float:
        return sorted(self.milliseconds)[math.ceil(len(self.milliseconds) * rank / 100) - 1]


def is_shown(request: HttpRequest) -> bool:
    return get_config().call_log and request.user.has_perm(VIEW_CALLS)


def recent_tools() -> list[str]:
    """The names in the latest calls, the busiest first."""
    names = Counter(_newest().values_list("tool", flat=True)[:_MOST_NAMED])
    return [name for name, _count in names.most_common() if name]


def summary() -> dict[str, Any]:
    tools = _tools()
    ran = [tool for tool in tools if tool.milliseconds]
    return {
        "chart": chart.by_day(_SERIES, _counts),
        "ranked": sum(tool.calls for tool in tools),
        "busiest": sorted(tools, key=lambda tool: -tool.calls)[:_SHOWN],
        "slowest": sorted(ran, key=lambda tool: -tool.slow)[:_SHOWN],
    }


def _newest() -> QuerySet[ToolCall]:
    return ToolCall.objects.order_by("-created")


def _tools() -> list[Tool]:
    tools: dict[str, Tool] = {}
    latest = _newest().values_list("tool", "outcome", "duration")[:MOST_RANKED]
    for name, outcome, duration in latest:
        tool = tools.get(name) or tools.setdefault(name, Tool(name))
        tool.calls += 1
        tool.failures += outcome in _FAILURES
        if outcome != Outcome.REFUSED:
            tool.milliseconds.append(1000 * duration.total_seconds())
    return list(tools.values())


def _counts(start: datetime, end: datetime) -> dict[str, int]:
    calls = ToolCall.objects.filter(created__gte=start, created__lt=end)
    # Apart, since grouping all of a day's calls takes far longer than counting them.
    bad = calls.filter(outcome__in=(*_FAILURES, Outcome.REFUSED))
    counts = Counter(dict(bad.values_list("outcome").annotate(count=Count("*"))))
    return {
        "call": calls.count(),
        "failed": sum(counts[outcome] for outcome in _FAILURES),
        "refused": counts[Outcome.REFUSED],
    }
