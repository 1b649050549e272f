"""The recipes in docs/calls.md, run as they are written."""

import re

import pytest
from django.http import HttpResponse
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from prometheus_client import REGISTRY

from mcp_oauth.models import ToolCall
from mcp_oauth.signals import tool_called
from tests.calls.conftest import batch
from tests.guard.adapters import call
from tests.support.servers import ROOT

BLOCKS = re.findall(r"```python\n(.*?)```", (ROOT / "docs/calls.md").read_text(), re.S)


def run_recipe(library):
    [source], names = [each for each in BLOCKS if f"from {library} " in each], {}
    exec(source, names)
    return names


def traceparent(span_id):
    return {"traceparent": f"00-{7:032x}-{span_id:016x}-01"}


@pytest.fixture
def spans():
    recipe, exporter, provider = (
        run_recipe("opentelemetry"),
        InMemorySpanExporter(),
        TracerProvider(),
    )
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    recipe["tracer"] = provider.get_tracer("mysite")  # A global provider could not be unset.
    yield exporter.get_finished_spans
    tool_called.disconnect(recipe["trace_call"])


@pytest.fixture
def metrics():
    recipe = run_recipe("prometheus_client")
    yield lambda name: {
        tuple(sample.labels.values()): sample.value
        for metric in REGISTRY.collect()
        for sample in metric.samples
        if sample.name == name
    }
    tool_called.disconnect(recipe["measure_call"])
    REGISTRY.unregister(recipe["calls"])
    REGISTRY.unregister(recipe["seconds"])


def test_a_span_has_the_calls_times_and_outcome(server, tokens, spans, configure):
    configure(CALL_LOG=True)
    server.ask("add_note", tokens)
    server.answer = lambda: HttpResponse(status=500)
    server.ask("search", tokens)
    assert [(*span.attributes.values(), span.status.is_ok) for span in spans()] == [
        ("add_note", "done", "", True),
        ("search", "failed", "http_500", False),
    ]
    for span, row in zip(spans(), ToolCall.objects.order_by("pk"), strict=True):
        start = row.created.timestamp()
        expected = start, start + row.duration.total_seconds()
        assert (span.start_time / 1e9, span.end_time / 1e9) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("headers", "meta", "parent"),
    [
        ({}, {}, None),
        (traceparent(1), {}, 1),
        ({}, traceparent(2), 2),
        (traceparent(1), traceparent(2), 2),
        (traceparent(1), {"traceparent": 2}, 1),
        ({"traceparent": "nonsense"}, "nonsense", None),
    ],
)
def test_a_spans_parent_is_the_callers(server, spans, headers, meta, parent):
    server.site.http.headers.update(headers)
    server.ask(call("search") | {"params": {"name": "search", "_meta": meta}})
    [span] = spans()
    found = span.parent and (span.parent.trace_id, span.parent.span_id)
    assert found == (parent and (7, parent))


def test_metrics_have_no_series_for_a_strangers_names(server, tokens, metrics, configure):
    configure(CALL_LOG=True, CALL_LIMITS={"user": "3/hour"})
    server.ask(batch("search", "made up", 'another"\n'), tokens)
    server.ask("add_note", tokens)
    assert metrics("mcp_tool_calls_total") == {
        ("search", "done"): 1,
        ("other", "done"): 2,
        ("add_note", "refused"): 1,
    }
    assert metrics("mcp_tool_call_seconds_count") == {("search",): 1, ("other",): 2}
    took = ToolCall.objects.get(tool="search").duration.total_seconds()
    assert metrics("mcp_tool_call_seconds_sum")["search",] == took
