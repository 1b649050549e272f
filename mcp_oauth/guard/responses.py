"""An `Answer`, in terms of Django's responses."""

from collections.abc import AsyncIterator, Iterator
from functools import partial
from typing import Any

from django.http import HttpResponse, HttpResponseBase, StreamingHttpResponse
from django.template.response import SimpleTemplateResponse

from mcp_oauth.guard.answer import Answer
from mcp_oauth.guard.outcomes import Outcomes
from mcp_oauth.host import afterwards, runtime
from mcp_oauth.http.responses import add_headers


def finish(answer: Answer, response: object) -> None:
    """Change the view's response in place, or raise the Refusal that replaces it."""
    if not isinstance(response, HttpResponseBase):  # It is for the caller to deal with.
        answer.begin("")
        return
    answer.begin(response.get("Content-Type", ""))
    for name in answer.stale_headers:
        del response[name]
    add_headers(response, answer.headers)
    if isinstance(response, StreamingHttpResponse):
        if answer.is_edited or answer.watch.is_needed:  # Otherwise a file may go by sendfile.
            relay: Any = _relay_async if response.is_async else _relay
            response.streaming_content = relay(answer, response.streaming_content)
    elif isinstance(response, SimpleTemplateResponse) and answer.is_edited:
        response.add_post_render_callback(partial(_edit_whole, answer))
    elif isinstance(response, HttpResponse) and answer.is_edited:
        _edit_whole(answer, response)
    observe(answer.outcomes, response)


def observe(outcomes: Outcomes | None, response: HttpResponseBase) -> None:
    """Once, by whichever guard or middleware gets the response first."""
    if outcomes is None or outcomes.has_begun:
        return
    outcomes.begin(response.status_code, response.get("Content-Type", ""))
    if isinstance(response, StreamingHttpResponse):
        passing: Any = _passing_async if response.is_async else _passing
        response.streaming_content = passing(outcomes, response.streaming_content)
    elif isinstance(response, SimpleTemplateResponse):
        response.add_post_render_callback(lambda rendered: outcomes.feed(rendered.content))
    elif isinstance(response, HttpResponse):
        outcomes.feed(response.content)


def _passing(outcomes: Outcomes, chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        for chunk in chunks:
            outcomes.feed(chunk)
            yield chunk
    except Exception:
        runtime.giving_back(afterwards.settle)
        raise


async def _passing_async(outcomes: Outcomes, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    try:
        async for chunk in chunks:
            outcomes.feed(chunk)
            yield chunk
    except Exception:
        await runtime.in_request_thread(afterwards.settle)
        raise


def is_event_stream(answer: Answer, response: object) -> bool:
    """Other streams may be reading from a cursor."""
    return answer.is_events and isinstance(response, StreamingHttpResponse)


def _edit_whole(answer: Answer, response: HttpResponse) -> None:
    response.content = answer.edit(response.content, is_last=True)


def _relay(answer: Answer, chunks: Iterator[bytes]) -> Iterator[bytes]:
    """A thread cannot be interrupted, so a cut ends this at its next chunk, and drops that."""
    with answer.watch:
        for chunk in chunks:
            if answer.watch.is_cut:
                break
            yield answer.edit(chunk)
    answer.end()
    if not answer.watch.is_cut and (rest := answer.edit(b"", is_last=True)):
        yield rest


async def _relay_async(answer: Answer, chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    with answer.watch:
        while True:
            chunk = None
            async with answer.watch.interruptible():
                chunk = await anext(chunks, None)
            if chunk is None or answer.watch.is_cut:
                break
            yield await answer.aedit(chunk)
    answer.end()
    if not answer.watch.is_cut and (rest := await answer.aedit(b"", is_last=True)):
        yield rest
