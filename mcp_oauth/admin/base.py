"""What the console's pages have in common."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any
from uuid import UUID

from django.apps import apps
from django.contrib import admin
from django.contrib.admin.utils import unquote
from django.contrib.auth import get_user_model
from django.core.exceptions import BadRequest, PermissionDenied, ValidationError
from django.core.paginator import Paginator
from django.db.models import Q
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path, reverse
from django.utils import timezone
from django.utils.dateformat import format as format_date
from django.utils.html import format_html
from django.utils.module_loading import import_string
from django.utils.text import Truncator, capfirst
from django.utils.timesince import timesince
from django.utils.translation import gettext as _

from mcp_oauth.conf import get_config
from mcp_oauth.models import AuditEvent, Client, TokenFamily, ToolCall
from mcp_oauth.strings.secrecy import conceals

THEME = next((name for name in ("unfold", "jazzmin") if apps.is_installed(name)), "stock")

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Any]
    _Paginator = Paginator[Any]
else:
    # Unfold's templates draw actions and inputs only for its own class.
    ModelAdmin = import_string("unfold.admin.ModelAdmin") if THEME == "unfold" else admin.ModelAdmin
    _Paginator = Paginator

REVOKE = "mcp_oauth.revoke_tokenfamily"
MOST_COUNTED = 10_000


class CappedPaginator(_Paginator):
    """Counting a million rows would take longer than all else on the page."""

    @cached_property
    def count(self) -> int:
        rows: Any = self.object_list
        return int(rows.order_by().values("pk")[:MOST_COUNTED].count())


class ConsoleAdmin(ModelAdmin):
    paginator = CappedPaginator
    show_full_result_count = False
    show_facets = admin.ShowFacets.NEVER
    list_per_page = 50
    change_list_template = "admin/mcp_oauth/list.html"
    change_form_template = "admin/mcp_oauth/detail.html"
    # Besides the filters' own. Any other lookup could spell out a hidden column letter by letter.
    link_lookups: tuple[str, ...] = ()
    introduction: object = ""

    class Media:
        css = {"all": ["mcp_oauth/admin.css"]}

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        filters: Any = self.list_filter
        offered = [getattr(each, "parameter_name", each) for each in filters]
        name = re.sub(r"__(exact|gte|lt)$", "", lookup)
        return value.isprintable() and name in (*offered, *self.link_lookups)

    def has_revoke_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm(REVOKE)

    def list_buttons(self, request: HttpRequest) -> Iterable[tuple[str, str]]:
        return ()

    def detail_context(self, request: HttpRequest, obj: Any) -> dict[str, Any]:
        return {}

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        context: dict[str, Any] = {
            "buttons": list(self.list_buttons(request)),
            "most_counted": MOST_COUNTED,
            "introduction": self.introduction,
            "title": capfirst(self.opts.verbose_name_plural),
        }
        try:
            return super().changelist_view(request, {**context, **(extra_context or {})})
        except (OverflowError, ValidationError, ValueError) as error:
            raise BadRequest("A filter or the selection is not valid.") from error

    def render_change_form(self, request: HttpRequest, context: Any, *args: Any, **kw: Any) -> Any:
        if obj := kw.get("obj"):
            context |= {"title": str(obj), "subtitle": None, **self.detail_context(request, obj)}
        return super().render_change_form(request, context, *args, **kw)

    def route(self, pattern: str, view: Callable[..., Any], permission: str) -> URLPattern:
        """A page named after its view. With <pk> in the pattern, the view is given that row."""

        @conceals
        def guarded(request: HttpRequest, pk: str | None = None) -> Any:
            if not request.user.has_perm(permission):
                raise PermissionDenied
            if pk is None:
                return view(request)
            if obj := self.get_object(request, unquote(pk)):
                return view(request, obj)
            raise Http404

        name = f"mcp_oauth_{self.opts.model_name}_{view.__name__}"
        return path(pattern, self.admin_site.admin_view(guarded), name=name)

    def url(self, name: str, *args: object) -> str:
        return reverse(f"admin:mcp_oauth_{name}", args=args, current_app=self.admin_site.name)

    def link(self, name: str, pk: object, text: object) -> str:
        return format_html(
            '<a class="mcp-link" href="{}">{}</a>', self.url(f"{name}_change", pk), text
        )

    def page(self, request: HttpRequest, template: str, **context: Any) -> TemplateResponse:
        request.current_app = self.admin_site.name
        context = {**self.admin_site.each_context(request), "opts": self.opts, **context}
        context["mcp_theme"] = THEME
        return TemplateResponse(request, f"admin/mcp_oauth/{template}.html", context)

    def confirmed(
        self,
        request: HttpRequest,
        question: str,
        effect: str,
        act: Callable[[], str | HttpResponse],
        items: Iterable[object] = (),
        *,
        is_harmless: bool = False,
        carried: Iterable[tuple[str, str]] = (),
    ) -> HttpResponse:
        """Ask first, for a button or a list action alike. `act` returns a message or a page."""
        back = self.url(f"{self.opts.model_name}_changelist")
        if request.POST.get("post") != "yes":
            kept = ("action", "_selected_action", "select_across")
            hidden = [(name, value) for name in kept for value in request.POST.getlist(name)]
            hidden += carried
            context = {"effect": effect, "items": items, "hidden": hidden, "back": back}
            return self.page(request, "confirm", title=question, is_harmless=is_harmless, **context)
        outcome = act()
        if isinstance(outcome, HttpResponse):
            return outcome
        self.message_user(request, outcome)
        return HttpResponseRedirect(back)


class ReadOnlyAdmin(ConsoleAdmin):
    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        """Not by itself, but along with its user or client: admin asks us before those too."""
        page = request.resolver_match.url_name if request.resolver_match else None
        return obj is not None and not str(page).startswith(f"mcp_oauth_{self.opts.model_name}_")


class RecordAdmin(ReadOnlyAdmin):
    """For rows that name their client by its id, since they outlive it."""

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist: Any = super().get_changelist_instance(request)
        clients = clients_of(changelist.result_list)
        for row in changelist.result_list:
            row.known_client = clients.get(row.client_id)
        return changelist


def badge(state: str, text: object = None) -> str:
    return format_html('<span class="mcp-badge mcp-{}">{}</span>', state, text or state)


def two_lines(first: object, second: object) -> str:
    """Where a list cuts the second short, it is shown whole under the pointer."""
    template = '<span class="mcp-lines">{0} <small title="{1}">{1}</small></span>'
    return format_html(template, first, second)


def time_lines(moment: datetime) -> str:
    moment = timezone.localtime(moment) if timezone.is_aware(moment) else moment
    return two_lines(format_date(moment, "H:i:s"), format_date(moment, "Y-m-d"))


def verified(name: str) -> str:
    """The badge is markup and never text alone, which any client could put in its name."""
    template = '{} <span class="mcp-verified" role="img" aria-label="{}">{}</span>'
    return format_html(template, name, _("Verified by this site"), _("Verified"))


def client_name(client: Client) -> str:
    return verified(name) if (name := client.verified_name) else client.name or _("(no name)")


def app_name(family: TokenFamily) -> str:
    """A family may be verified where its client is not, and the other way round."""
    if name := family.verified_name:
        return verified(name)
    if family.client is None:
        return _("API key “%s”") % family.name
    return family.client.name or _("(no name)")


def family_name(family: TokenFamily) -> str:
    if not family.verified_name:
        return str(family)
    owner = f"{family.user.get_username()} · " if family.user else ""
    return verified(owner + family.verified_name)


def client_lines(client: Client) -> str:
    return two_lines(client_name(client), client.whereabouts)


def with_whereabouts(client: Client) -> str:
    name = client_name(client) if client.verified_name else Truncator(client).chars(60)
    return format_html("{} ({})", name, client.whereabouts) if client.whereabouts else name


def clients_of(rows: Iterable[AuditEvent | ToolCall]) -> dict[str, Client]:
    """The clients that these rows name, by their ids, in one query."""
    clients = Client.objects.filter(client_id__in={row.client_id for row in rows})
    return {client.client_id: client for client in clients}


def ago(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    if timezone.now() - moment < timedelta(minutes=1):
        return _("just now")
    return _("%s ago") % timesince(moment, depth=1)


def by(request: HttpRequest) -> str:
    return f"By {request.user.get_username()}."


def users_matching(term: str) -> Any:
    model: Any = get_user_model()
    columns = {field.name for field in model._meta.concrete_fields}
    names = {model.USERNAME_FIELD, model.get_email_field_name()} & columns
    return model._base_manager.filter(
        Q(*((f"{n}__icontains", term) for n in names), _connector="OR")
    )


def clients_matching(term: str) -> Any:
    names = get_config().verified_clients
    vouched = listing([url for url, name in names.items() if term.lower() in str(name).lower()])
    return Client.objects.filter(Q(name__icontains=term) | Q(client_id__contains=term) | vouched)


def listing(urls: list[str], prefix: str = "") -> Q:
    """Clients that may be verified by these keys of VERIFIED_CLIENTS. Ask each whether it is."""
    redirects = ((f"{prefix}redirect_uris__contains", url) for url in urls)
    return Q((f"{prefix}client_id__in", urls), *redirects, _connector="OR")


def as_family_id(term: str) -> UUID | None:
    with suppress(ValueError):
        family_id = UUID(term)
        return None if Client.objects.filter(client_id=term).exists() else family_id
    return None
