"""Bars for the last two weeks, as chart.html draws them."""

from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any

from django.conf import settings
from django.utils import timezone

_DAYS = 14
_BAR_HEIGHT = 100


def by_day(
    series: Mapping[str, object], count: Callable[[datetime, datetime], Mapping[str, int]]
) -> dict[str, Any]:
    """Day by day: truncating dates in SQL needs time zone tables that MariaDB often lacks."""
    now = timezone.localtime() if settings.USE_TZ else timezone.now()
    today = now.replace(hour=0, minute=0, second=0, microsecond=0)
    starts = (today - timedelta(days=ago) for ago in reversed(range(_DAYS)))
    counted = [(start.date(), count(start, start + timedelta(days=1))) for start in starts]
    most = max(1, *(counts.get(kind, 0) for _day, counts in counted for kind in series))
    days = []
    for index, (day, counts) in enumerate(counted):
        bars = []
        for place, (kind, label) in enumerate(series.items()):
            number = counts.get(kind, 0)
            height = number and max(2, round(_BAR_HEIGHT * number / most))
            box = {"x": 3 + 16 * place, "y": 15 + _BAR_HEIGHT - height, "height": height}
            words = {"label": label, "count": number, "short": _short(number)}
            bars.append({"kind": kind, **words, **box})
        days.append({"date": day, "x": 50 * index, "bars": bars})
    return {"series": series, "days": days}


def _short(number: int) -> str:
    """No wider than a bar."""
    for size, unit in ((10**6, "M"), (1000, "k")):
        if number >= size:
            return f"{number / size:.{1 if number < 10 * size else 0}f}{unit}"
    return str(number)
