"""What happens after a guarded view, whether it returns a response or sends ASGI messages."""

from mcp_oauth.conf import get_config
from mcp_oauth.guard import interfaces
from mcp_oauth.guard.core import Admission
from mcp_oauth.guard.events import are_events
from mcp_oauth.guard.listing import ListEditor, Tool
from mcp_oauth.guard.oversight import outcomes_of
from mcp_oauth.guard.streams import Watch
from mcp_oauth.host import extras, runtime


class Answer:
    """The view's answer on its way to the client. An adapter takes these steps, in this order:

    1. `begin`, once the view's headers are known. If it raises a Refusal, as the view itself may,
       the client gets `admission.refuse()` instead.
    2. It drops `stale_headers`, and adds `headers`.
    3. If `is_events`, it gives back the request's database connections.
    4. It passes the body through `edit`, and a stream also under `watch`. It shows the status and
       the body to `outcomes`.
    5. `end`, when a stream has stopped.
    """

    def __init__(self, admission: Admission) -> None:
        self.admission = admission
        self.watch = Watch(admission.access.family_id if admission.access else None, admission.home)
        self.is_events = False
        self._editor = _editor_for(admission)
        self.outcomes = outcomes_of(admission.request)
        if self.outcomes:
            self.outcomes.is_watched = True

    @property
    def asks_site(self) -> bool:
        """Then `edit` may use the database, and async code has to call it in a thread."""
        asks_hook = self.admission.guard.hide_tools and bool(get_config().can_call)
        return self.is_edited and (asks_hook or _is_public_list(self.admission))

    @property
    def is_edited(self) -> bool:
        return self._editor is not None

    @property
    def _is_changed(self) -> bool:
        return self._editor is not None and not self._editor.only_looks

    @property
    def headers(self) -> dict[str, str]:
        private = {"Cache-Control": "private, no-store"} if self._is_changed else {}
        return self.admission.headers | private

    @property
    def stale_headers(self) -> tuple[str, ...]:
        return ("content-length", "etag") if self._is_changed else ()

    def begin(self, content_type: str) -> None:
        """Raises what went wrong in the view, even if the view caught it."""
        access, resource = self.admission.access, self.admission.resource
        ending = extras.upstream().ending_of(access) if access and resource.upstream else None
        if refusal := ending or self.admission.refusal:
            raise refusal
        self.is_events = are_events(content_type)
        if self._editor:
            self._editor.is_events = self.is_events

    def edit(self, chunk: bytes, is_last: bool = False) -> bytes:
        """What can be sent so far."""
        return self._editor.feed(chunk, is_last) if self._editor else chunk

    async def aedit(self, chunk: bytes, is_last: bool = False) -> bytes:
        if self.asks_site:
            return await runtime.in_request_thread(self.edit, chunk, is_last, pooled_only=True)
        return self.edit(chunk, is_last)

    def end(self) -> None:
        """Events may stop at any point. Any other body must not pass for whole once it is cut."""
        if self.watch.is_cut and not self.is_events:
            raise ConnectionAbortedError("The response was cut, since its connection has ended.")


def _editor_for(admission: Admission) -> ListEditor | None:
    guard, with_schemes = admission.guard, admission.challenges_in_results
    changes, is_public = guard.hide_tools or with_schemes, _is_public_list(admission)
    if not (admission.calls.lists_tools and (changes or is_public)):
        return None

    def edit(tool: Tool) -> Tool | None:
        name = str(tool.get("name"))
        if guard.hide_tools and not _may_list(admission, name):
            return None
        if is_public:
            with admission.home.entered():
                interfaces.note(tool, admission.resource, guard.policy)
        if not with_schemes:
            return tool
        # Also under _meta, since libraries drop a tool's members that they do not know.
        schemes = {"securitySchemes": guard.policy.security_schemes(name, admission.resource)}
        meta = tool["_meta"] if isinstance(tool.get("_meta"), dict) else {}
        return {**tool, **schemes, "_meta": meta | schemes}

    return ListEditor(admission.calls.list_ids, edit, only_looks=not changes)


def _is_public_list(admission: Admission) -> bool:
    """Not in a batch, where a tool's result could pass for the list."""
    return admission.access is None and admission.calls.lists_tools and not admission.calls.is_batch


def _may_list(admission: Admission, tool: str) -> bool:
    if not admission.guard.policy.may_call(admission.access, tool):
        return False
    return admission.oversight is None or admission.oversight.may_list(tool)
