"""A stand-in for the language model, in the four dialects that the agents speak.

Asked to "use the tool X", it calls X. Given a tool's result, it repeats it.
"""

import json
import re
import uuid

from tests.support.stub_server import StubServer

ARGUMENTS = {"whoami": {}, "add_note": {"text": "Buy milk"}}
_RESULT = re.compile(r'"(?:function_call_output|tool_result|functionResponse|tool_call_id)".*')


def prompt(tool):
    return f"Use the tool {tool}."


class Model(StubServer):
    def __init__(self):
        self.reset()

    def reset(self):
        self.parallel_calls = 1  # Only in Gemini's dialect.
        self.before_calling = lambda: None
        self.answers = []

    def answer(self, request):
        dialect = next((d for path, d in _DIALECTS.items() if path in request.path), None)
        if dialect is None or "count_tokens" in request.path:
            return 404, {}, {}
        body = json.loads(request.body)
        turns = json.dumps(body.get("input") or body.get("messages") or body.get("contents"))
        *_, wanted = None, *re.finditer(r"Use the tool (\w+)\.", turns)  # The latest request.
        tools = body.get("tools", [])
        call, text = None, "I have no such tool."
        if result := wanted and _RESULT.search(turns, wanted.end()):
            text = "The tool said: " + result[0][:500].replace("\\", "")
        elif name := wanted and re.search(rf'"name": "([\w-]*{wanted[1]})"', json.dumps(tools)):
            self.before_calling()
            call = {"id": uuid.uuid4().hex, "name": name[1], "args": ARGUMENTS[wanted[1]]}
        if wanted and tools and not call:
            self.answers.append(text)
        lines = [
            (f"event: {event['type']}\n" if "type" in event else "")
            + f"data: {json.dumps(event)}\n\n"
            for event in dialect(self, call, text, tools)
        ]
        return 200, lines, {"Content-Type": "text/event-stream"}

    def openai_responses(self, call, text, tools):
        item = {"type": "message", "role": "assistant"}
        item["content"] = [{"type": "output_text", "text": text}]
        if call:
            item = {"type": "function_call", "call_id": call["id"], "name": call["name"]}
            item["arguments"] = json.dumps(call["args"])
            for group in tools:
                if call["name"] in [tool.get("name") for tool in group.get("tools", [])]:
                    item["namespace"] = group["name"]
        yield {"type": "response.output_item.done", "item": item}
        yield {"type": "response.completed", "response": {"id": uuid.uuid4().hex}}

    def openai_chat(self, call, text, tools):
        delta, reason = {"content": text}, "stop"
        if call:
            function = {"name": call["name"], "arguments": json.dumps(call["args"])}
            delta = {"tool_calls": [{"index": 0, "id": call["id"], "function": function}]}
            reason = "tool_calls"
        yield {"choices": [{"index": 0, "delta": delta, "finish_reason": reason}]}

    def anthropic(self, call, text, tools):
        block, delta = {"type": "text", "text": ""}, {"type": "text_delta", "text": text}
        if call:
            block = {"type": "tool_use", "id": call["id"], "name": call["name"], "input": {}}
            delta = {"type": "input_json_delta", "partial_json": json.dumps(call["args"])}
        usage = {"input_tokens": 1, "output_tokens": 1}
        message = {"id": uuid.uuid4().hex, "role": "assistant", "content": [], "usage": usage}
        ending = {"stop_reason": "tool_use" if call else "end_turn"}
        yield {"type": "message_start", "message": {"model": "stand-in", **message}}
        yield {"type": "content_block_start", "index": 0, "content_block": block}
        yield {"type": "content_block_delta", "index": 0, "delta": delta}
        yield {"type": "content_block_stop", "index": 0}
        yield {"type": "message_delta", "delta": ending, "usage": usage}
        yield {"type": "message_stop"}

    def gemini(self, call, text, tools):
        parts = [{"text": text}]
        if call:
            function = {"name": call["name"], "args": call["args"]}
            parts = [{"functionCall": function}] * self.parallel_calls
        content = {"role": "model", "parts": parts}
        yield {"candidates": [{"content": content, "finishReason": "STOP"}]}


_DIALECTS = {
    "/responses": Model.openai_responses,
    "/chat/completions": Model.openai_chat,
    "/messages": Model.anthropic,
    ":streamGenerateContent": Model.gemini,
}
