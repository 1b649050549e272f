"""CSV downloads of any length, in which no cell is a formula."""

import csv
import io
import re
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import chain, islice

from django.core.handlers.asgi import ASGIRequest
from django.http import HttpRequest, StreamingHttpResponse

from mcp_oauth.host import runtime
from mcp_oauth.host.tenancy import Home

Row = Iterable[object]

_ROWS_AT_ONCE = 1000
# Also after a separator, since a spreadsheet that expects another one splits our cells there.
# The last four are the full-width forms.
_FORMULA = re.compile(r'(^|[,;\t\r\n])(?=[\s"]*[-=+@\uff0d\uff1d\uff0b\uff20])')


def download(
    request: HttpRequest, name: str, heading: Row, rows: Iterator[Row]
) -> StreamingHttpResponse:
    home, remaining = Home.current(), chain([heading], rows)

    def read() -> str:
        with home.entered():
            return _lines(islice(remaining, _ROWS_AT_ONCE))

    def chunks() -> Iterator[str]:
        yield "\N{BYTE ORDER MARK}"  # Or Excel does not take it for UTF-8.
        while chunk := runtime.giving_back(read, pooled_only=True):
            yield chunk

    return StreamingHttpResponse(
        _one_by_one(chunks()) if isinstance(request, ASGIRequest) else chunks(),
        content_type="text/csv; charset=utf-8",
        headers={"Content-Disposition": f'attachment; filename="{name}"'},
    )


async def _one_by_one(chunks: Iterator[str]) -> AsyncIterator[str]:
    """Under ASGI, Django would read a plain iterator to its end before it sent any of it."""
    while chunk := await runtime.in_request_thread(next, chunks, "", pooled_only=True):
        yield chunk


def _lines(rows: Iterable[Row]) -> str:
    text = io.StringIO()
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(map(_as_text, row) for row in rows)
    return text.getvalue()


def _as_text(cell: object) -> str:
    return "" if cell is None else _FORMULA.sub(r"\1'", str(cell))
