"""Who is connected, and what became of each connection."""

import json
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.db.models.functions import Lower
from django.db.models.lookups import Contains
from django.http import Http404, HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext

from mcp_oauth.admin import base, story, usage
from mcp_oauth.admin.filters import ResourceFilter, StatusFilter
from mcp_oauth.admin.forms import ApiKeyForm
from mcp_oauth.conf import get_config
from mcp_oauth.consent import session
from mcp_oauth.http import responses
from mcp_oauth.models import Ending, TokenFamily, UpstreamSession
from mcp_oauth.models.call import calls_of
from mcp_oauth.models.event import explain
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings import uris
from mcp_oauth.tokens import revocation

CREATE_API_KEY = "mcp_oauth.create_api_key"
EFFECT = _("The tokens stop working at once, and the user has to connect again.")
_RECENT = 50
_RECENT_CALLS = 10


def revoked_message(count: int) -> str:
    return ngettext("Revoked %d connection.", "Revoked %d connections.", count) % count


def _detour(request: HttpRequest, form: ApiKeyForm) -> HttpResponse | None:
    """A refusal becomes an error of the form."""
    client = TokenFamily(name=form.cleaned_data["name"]).client_for_hooks
    try:
        return session.detour(request, form.creator, client, form.cleaned_data["resource"].url)
    except Refusal as refusal:
        responses.report(request, refusal)
        form.add_error(None, refusal.reason.summary)
        return None


class FamilyAdmin(base.ReadOnlyAdmin):
    list_display = ("who", "app", "state", "last_use", "server")
    list_filter = (StatusFilter, ResourceFilter, "grant", "created")
    list_select_related = ("user", "client")
    link_lookups = ("client", "user")
    search_fields = ("name",)
    search_help_text = _("A user, a client, an API key's name or a family's ID.")
    ordering = ("-created",)
    sortable_by = ("last_use",)
    introduction = _(
        "A token family is a connection: one person's consent for one client, with every token "
        "that follows from it."
    )
    actions = ("revoke_selected",)
    fields = (
        "standing",
        ("user", "app"),
        ("resource", "scope"),
        "chosen",
        "issuer",
        ("created", "last_used_at"),
        ("expires_at", "revoked_at"),
        ("grant", "rotations"),
        "id",
    )

    def get_urls(self) -> list[URLPattern]:
        return [
            self.route("api-key/", self.create_api_key, CREATE_API_KEY),
            self.route("<pk>/revoke/", self.revoke, base.REVOKE),
            self.route("<pk>/revoke-user/", self.revoke_user, base.REVOKE),
            *super().get_urls(),
        ]

    def get_queryset(self, request: HttpRequest) -> Any:
        return super().get_queryset(request).select_related("user", "client")

    def get_fields(self, request: HttpRequest, obj: TokenFamily | None = None) -> Any:
        is_vouched = obj is not None and obj.grant == TokenFamily.Grant.IDENTITY_ASSERTION
        shown = {"chosen": obj is not None and bool(obj.context), "issuer": is_vouched}
        return [row for row in self.fields if shown.get(str(row), True)]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        if not (term := search_term.strip()):
            return queryset, False
        if family_id := base.as_family_id(term):
            return queryset.filter(pk=family_id), False
        people = Q(user__in=base.users_matching(term)) | Q(client__in=base.clients_matching(term))
        # On MariaDB, `icontains` follows this column's exact collation.
        named = Q(name__icontains=term) | Q(Contains(Lower("name"), term.lower()))
        return queryset.filter(people | named), False

    @admin.display(description=_("user"))
    def who(self, family: TokenFamily) -> str:
        return family.user.get_username() if family.user else str(_("(no user)"))

    @admin.display(description=_("client"))
    def app(self, family: TokenFamily) -> str:
        if not (client := family.client):
            return base.app_name(family)
        place = client.whereabouts
        if family.grant == TokenFamily.Grant.IDENTITY_ASSERTION:
            place = _("vouched for by %s") % family.name
        return base.two_lines(self.link("client", client.pk, base.app_name(family)), place)

    @admin.display(description=_("trusted issuer"))
    def issuer(self, family: TokenFamily) -> str:
        return family.name

    @admin.display(description=_("status"))
    def standing(self, family: TokenFamily) -> str:
        status, why = family.standing, ""
        if status == TokenFamily.Status.SUSPENDED:
            is_disabled = family.client and family.client.disabled
            why = str(_("Client disabled") if is_disabled else _("User inactive"))
        return format_html("{} {}", base.badge(status.value, status.label), why)

    @admin.display(description=_("status"))
    def state(self, family: TokenFamily) -> str:
        why = explain(family.revoked_reason)[0] if family.revoked_at else ""
        template = '<span class="mcp-prose">{} <small>{}</small></span>'
        return format_html(template, self.standing(family), why)

    @admin.display(description=_("context"))
    def chosen(self, family: TokenFamily) -> str | None:
        if not family.context:
            return None
        words = "; ".join(f"{label}: {value}" for label, value in family.choices)
        return format_html("{} <code>{}</code>", words, json.dumps(family.context))

    @admin.display(description=_("last used"), ordering="last_used_at")
    def last_use(self, family: TokenFamily) -> str | None:
        return base.ago(family.last_used_at)

    @admin.display(description=_("resource"))
    def server(self, family: TokenFamily) -> str:
        is_here = uris.origin(family.resource) == uris.origin(get_config().issuers.written)
        where = (urlsplit(family.resource).path or "/") if is_here else family.resource
        return base.two_lines(where, family.scope)

    def list_buttons(self, request: HttpRequest) -> Iterator[tuple[str, str]]:
        if request.user.has_perm("mcp_oauth.view_token"):
            yield self.url("token_find"), str(_("Find a token"))
        if request.user.has_perm(CREATE_API_KEY):
            yield self.url("tokenfamily_create_api_key"), str(_("Create an API key"))

    def detail_context(self, request: HttpRequest, obj: TokenFamily) -> dict[str, Any]:
        buttons = []
        if self.has_revoke_permission(request):
            if not obj.revoked_at:
                buttons.append((self.url("tokenfamily_revoke", obj.pk), _("Revoke")))
            if obj.user_id is not None:
                url = self.url("tokenfamily_revoke_user", obj.pk)
                buttons.append((url, _("Revoke all of this user's connections")))
            if obj.client_id:
                url = self.url("client_revoke", obj.client_id)
                buttons.append((url, _("Revoke all of this client's connections")))
        sessions = UpstreamSession.objects.filter(family=obj).defer("encrypted_tokens")
        return {
            "title": f"{self.who(obj)} · {name}" if (name := obj.verified_name) else str(obj),
            "buttons": buttons,
            "calls": calls_of(obj.pk)[:_RECENT_CALLS] if usage.is_shown(request) else None,
            "panel": "admin/mcp_oauth/family_panel.html",
            "advice": explain(obj.revoked_reason)[1],
            "tokens": obj.tokens.order_by("-generation", "-pk")[:_RECENT],
            "events": story.of_family(obj, _RECENT),
            "recent": _RECENT,
            "session": obj.tsid and sessions.first(),
            "session_is_usable": obj.tsid and sessions.usable().exists(),
        }

    @admin.action(description=_("Revoke selected token families"), permissions=["revoke"])
    def revoke_selected(self, request: HttpRequest, queryset: QuerySet[Any]) -> HttpResponse:
        live = queryset.filter(revoked_at=None).select_related("user", "client")

        def act() -> str:
            count = 0
            for family in list(live):
                if revocation.revoke_family(family.pk, Ending.OPERATOR, base.by(request)):
                    self.log_change(request, family, "Revoked.")
                    count += 1
            return revoked_message(count)

        count = live.count()
        question = ngettext("Revoke %d connection?", "Revoke %d connections?", count) % count
        items = [base.family_name(each) for each in live[:_RECENT]]
        return self.confirmed(request, question, str(EFFECT), act, items)

    def revoke(self, request: HttpRequest, family: TokenFamily) -> HttpResponse:
        return self.revoke_selected(request, TokenFamily.objects.filter(pk=family.pk))

    def revoke_user(self, request: HttpRequest, family: TokenFamily) -> HttpResponse:
        if family.user is None:
            raise Http404

        def act() -> str:
            count = revocation.revoke_all(Ending.OPERATOR, base.by(request), user=family.user)
            self.log_change(request, family, f"Revoked all {count} of {self.who(family)}.")
            return revoked_message(count)

        question = _("Revoke every connection and API key of %s?") % self.who(family)
        return self.confirmed(request, question, str(EFFECT), act)

    def create_api_key(self, request: HttpRequest) -> HttpResponse:
        form = ApiKeyForm(request.POST or None, creator=request.user)
        if form.is_valid() and (elsewhere := _detour(request, form)):
            return elsewhere
        if not (key := form.is_valid() and form.create(session.impersonation_in(request))):
            return self.page(request, "form", title=_("Create an API key"), form=form)
        self.log_addition(request, key.row.family, "Created an API key.")
        back = self.url("tokenfamily_change", key.row.family_id)
        return self.page(request, "secret", title=_("API key"), secret=key.value, back=back)
