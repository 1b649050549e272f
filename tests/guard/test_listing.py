"""Editing tool lists: whatever their ids and chunks, and at a cost in step with their size."""

import json

import pytest
from django.http import JsonResponse
from django.test import RequestFactory

from mcp_oauth.guard import events, protect
from mcp_oauth.guard.listing import ListEditor


def listed(request_id, *names):
    return {"id": request_id, "result": {"tools": [{"name": name} for name in names]}}


def edited(stream, size):
    editor = ListEditor([1], lambda tool: None if tool["name"] == "erase" else tool)
    editor.is_events = True
    chunks = [editor.feed(stream[at : at + size]) for at in range(0, len(stream), size)]
    return b"".join(chunks) + editor.feed(b"", is_last=True)


@pytest.mark.parametrize("end", ["\n\n", "\r\n\r\n", "\r\r"])
def test_where_chunks_end_makes_no_difference(end):
    stream = f": hello{end}data: {json.dumps(listed(1, 'search', 'erase'))}{end}".encode() * 2
    (result,) = {edited(stream, size) for size in (1, 2, 3, 5, 7, len(stream))}
    assert (result.count(b"search"), result.count(b"erase")) == (2, 0)


def test_each_byte_of_a_stream_is_searched_about_once(monkeypatch):
    class Counting:
        pattern, searched = events._END, 0

        def search(self, held, start=0):
            self.searched += len(held) - start
            return self.pattern.search(held, start)

    monkeypatch.setattr(events, "_END", counting := Counting())
    stream = f"data: {json.dumps(listed(1, *['x' * 100] * 1000))}\n\n".encode()
    edited(stream, 1000)
    assert len(stream) <= counting.searched < 2 * len(stream)


def test_each_answer_in_a_batch_is_matched_once():
    compared = []

    class Id(int):
        __hash__ = int.__hash__

        def __eq__(self, other):
            compared.append(other)
            return int(self) == other

    editor = ListEditor([Id(n) for n in range(500)], lambda tool: None)
    batch = json.dumps([*(listed(n, "erase") for n in range(500)), {"id": []}]).encode()
    assert b"erase" not in editor.feed(batch, is_last=True)
    assert len(compared) <= 500


@pytest.mark.parametrize("ids", ['"id": 1, "id": 2', '"id": 1, "ID": 2', '"id": 2.5', '"id": "2"'])
def test_no_spelling_of_the_id_shows_a_hidden_tool(site, ids):
    def server(request):
        return JsonResponse(listed(2, "search", "erase"))

    body = f'{{{ids}, "method": "tools/list"}}'
    request = RequestFactory().post("/mcp", body, "application/json")
    assert (
        b"erase" not in protect(server, public_tools=["search"], hide_tools=True)(request).content
    )
