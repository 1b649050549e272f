"""The log of tool calls."""

import re
from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.contrib.admin.options import IncorrectLookupParameters
from django.core.exceptions import BadRequest, ValidationError
from django.db.models import Q
from django.db.models.functions import Coalesce, Now
from django.http import HttpRequest, StreamingHttpResponse
from django.urls import URLPattern
from django.utils import timezone
from django.utils.html import format_html
from django.utils.http import urlencode
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base, filters, spreadsheet, usage
from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, ToolCall
from mcp_oauth.models.base import in_batches
from mcp_oauth.models.event import explain
from mcp_oauth.refusals.reasons import Reason

_MOST_MATCHES = 400
_OTHER_REASONS = re.compile(r"http_\d+|protocol_error|no_answer")
_COLUMNS = (
    *("time", "tool", "outcome", "reason", "milliseconds", "user_id", "username"),
    *("client_id", "connection", "resource"),
)


class CallPaginator(base.CappedPaginator):
    def page(self, number: Any) -> Any:
        """Few matches are sorted. PostgreSQL would walk the index of times, maybe to its end."""
        if self.count < base.MOST_COUNTED:
            calls: Any = self.object_list
            self.object_list = calls.order_by(Coalesce("created", Now()).desc(), "-pk")
        return super().page(number)


class CallAdmin(base.RecordAdmin):
    paginator = CallPaginator
    list_display = ("when", "timed", "result", "who", "app")
    list_filter = (
        *(filters.UserFilter, filters.ClientFilter, filters.ConnectionFilter),
        *("outcome", "created", filters.ToolFilter),
    )
    list_select_related = ("user",)
    search_fields = ("tool",)
    search_help_text = _("A tool, a user, a client, a reason code or a family's ID.")
    ordering = ("-created",)
    sortable_by = ()
    fields = ("when", "what", "result", "why", "took", "who", "app", "connection", "resource")

    def get_urls(self) -> list[URLPattern]:
        return [self.route("export/", self.export, usage.VIEW_CALLS), *super().get_urls()]

    def get_model_perms(self, request: HttpRequest) -> dict[str, bool]:
        """No menu entry with the log off. Rows that are left can still be reached by the URL."""
        return super().get_model_perms(request) if get_config().call_log else {}

    def get_object(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if call := super().get_object(request, *args, **kwargs):
            call.known_client = base.clients_of([call]).get(call.client_id)
        return call

    def get_queryset(self, request: HttpRequest) -> Any:
        # Read like this, a family or user that is gone is None, and raises nothing.
        calls = super().get_queryset(request).select_related("user")
        return calls.prefetch_related("family__client")

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        if not (term := search_term.strip()):
            return queryset, False
        if family_id := base.as_family_id(term):
            return queryset.filter(family=family_id), False
        # As lists, which lets the database use its indexes.
        users = base.users_matching(term).values_list("pk", flat=True)[:_MOST_MATCHES]
        clients = base.clients_matching(term).values_list("client_id", flat=True)[:_MOST_MATCHES]
        tools = [name for name in usage.recent_tools() if term.lower() in name.lower()]
        found = Q(user__in=list(users)) | Q(client_id__in=[term, *clients])
        found |= Q(tool__in=[term, *tools[:_MOST_MATCHES]])
        # Reasons have no index, so other searches do without them.
        if term.upper() in Reason.__members__ or _OTHER_REASONS.fullmatch(term):
            outcomes = (ToolCall.Outcome.FAILED, ToolCall.Outcome.REFUSED)
            found |= Q(outcome__in=outcomes, reason=term.lower())
        return queryset.filter(found), False

    def list_buttons(self, request: HttpRequest) -> Iterator[tuple[str, str]]:
        chosen = {name: values for name, values in request.GET.lists() if name != "p"}
        yield f"{self.url('toolcall_export')}?{urlencode(chosen, doseq=True)}", str(_("Export CSV"))

    def detail_context(self, request: HttpRequest, obj: ToolCall) -> dict[str, Any]:
        return {"title": _("Tool call")}

    def export(self, request: HttpRequest) -> StreamingHttpResponse:
        try:
            calls = super().get_changelist_instance(request).queryset
        except (IncorrectLookupParameters, OverflowError, ValidationError, ValueError) as error:
            raise BadRequest("A filter is not valid.") from error
        # Without an end, a slow download from a busy site would never finish.
        calls = calls.filter(created__lte=timezone.now()).select_related(None)
        rows = map(_cells, in_batches(calls.prefetch_related(None).prefetch_related("user")))
        return spreadsheet.download(request, "tool-calls.csv", _COLUMNS, rows)

    def _only(self, text: object, **lookup: Any) -> str:
        url = f"{self.url('toolcall_changelist')}?{urlencode(lookup)}"
        return format_html('<a class="mcp-link" href="{}">{}</a>', url, text)

    @admin.display(description=_("time"))
    def when(self, call: ToolCall) -> str:
        return base.time_lines(call.created)

    @admin.display(description=_("tool"))
    def what(self, call: ToolCall) -> str:
        if not call.tool:
            return str(_("(unreadable)"))
        return self._only(format_html("<code>{}</code>", call.tool), tool=call.tool)

    @admin.display(description=_("tool"))
    def timed(self, call: ToolCall) -> str:
        return base.two_lines(self.what(call), self.took(call))

    @admin.display(description=_("outcome"))
    def result(self, call: ToolCall) -> str:
        outcome = base.badge(call.outcome, call.get_outcome_display())
        return format_html(
            '<span class="mcp-prose">{} <small>{}</small></span>', outcome, call.reason
        )

    @admin.display(description=_("what happened"))
    def why(self, call: ToolCall) -> str:
        return " ".join(explain(call.reason)) if call.reason else "-"

    @admin.display(description=_("duration"))
    def took(self, call: ToolCall) -> str:
        return _("%s ms") % f"{call.milliseconds:.0f}"

    @admin.display(description=_("user"))
    def who(self, call: ToolCall) -> str:
        if call.user is None:
            return str(_("(no user)"))
        return self._only(call.user.get_username(), user=call.user_id)

    @admin.display(description=_("client"))
    def app(self, call: ToolCall) -> str:
        if not call.client_id:
            return str(_("(no token)"))
        client: Client | None = getattr(call, "known_client", None)
        if call.family:
            name = base.app_name(call.family)
        else:
            name = base.client_name(client) if client else call.client_id
        place = client.whereabouts if client else ""
        return base.two_lines(self._only(name, client_id=call.client_id), place)

    @admin.display(description=_("connection"))
    def connection(self, call: ToolCall) -> str:
        if call.family_id is None:
            return "-"
        calls = self._only(_("All of its calls"), family=call.family_id)
        if call.family is None:
            return format_html("{} · {}", _("It has been deleted."), calls)
        page = self.link("tokenfamily", call.family_id, _("Show the connection"))
        return format_html("{} · {}", page, calls)


def _cells(call: ToolCall) -> tuple[object, ...]:
    return (
        *(call.created.isoformat(), call.tool, call.outcome, call.reason),
        *(f"{call.milliseconds:.1f}", call.user_id, call.user and call.user.get_username()),
        *(call.client_id, call.family_id, call.resource),
    )
