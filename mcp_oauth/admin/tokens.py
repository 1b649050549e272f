"""Single tokens."""

from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils.decorators import method_decorator
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext
from django.views.decorators.debug import sensitive_post_parameters

from mcp_oauth.admin import base
from mcp_oauth.admin.forms import FindTokenForm
from mcp_oauth.models import Ending, Token
from mcp_oauth.tokens.revocation import revoke_token


class TokenAdmin(base.ReadOnlyAdmin):
    list_display = ("__str__", "user", "app", "state", "expires", "last_use")
    list_filter = ("kind",)
    list_select_related = ("user", "application", "family__client")
    link_lookups = ("family",)
    search_fields = ("client_id",)
    search_help_text = _("A user, a client or a family's ID. For a token, use “Find a token”.")
    ordering = ("-pk",)
    sortable_by = ("expires",)
    actions = ("revoke_selected",)
    fields = (
        *("state", "kind", "connection", "user", "client_id", "scope", "generation"),
        *("signing_key_id", "created", "expires", "last_used_at", "used_at", "revoked_at"),
    )

    def get_urls(self) -> list[URLPattern]:
        return [
            self.route("find/", self.find, "mcp_oauth.view_token"),
            self.route("<pk>/revoke/", self.revoke, base.REVOKE),
            *super().get_urls(),
        ]

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        if not (term := search_term.strip()):
            return queryset, False
        if family_id := base.as_family_id(term):
            return queryset.filter(family=family_id), False
        # As lists, which lets the database use its indexes on both columns.
        users = list(base.users_matching(term).values_list("pk", flat=True)[:400])
        clients = list(base.clients_matching(term).values_list("pk", flat=True)[:400])
        return queryset.filter(Q(user__in=users) | Q(application__in=clients)), False

    @admin.display(description=_("client"))
    def app(self, token: Token) -> str | None:
        if not (client := token.application):
            return None
        return base.two_lines(base.app_name(token.family), client.whereabouts)

    @admin.display(description=_("last used"))
    def last_use(self, token: Token) -> str | None:
        return base.ago(token.last_used_at)

    @admin.display(description=_("status"))
    def state(self, token: Token) -> str:
        return base.badge(token.state, token.state.capitalize())

    @admin.display(description=_("family"))
    def connection(self, token: Token) -> str:
        return self.link("tokenfamily", token.family_id, base.family_name(token.family))

    def list_buttons(self, request: HttpRequest) -> Iterator[tuple[str, str]]:
        yield self.url("token_find"), str(_("Find a token"))

    def detail_context(self, request: HttpRequest, obj: Token) -> dict[str, Any]:
        may_revoke = self.has_revoke_permission(request) and obj.state != "revoked"
        return {"buttons": [(self.url("token_revoke", obj.pk), _("Revoke"))] if may_revoke else []}

    @admin.action(description=_("Revoke selected tokens"), permissions=["revoke"])
    def revoke_selected(self, request: HttpRequest, queryset: QuerySet[Any]) -> HttpResponse:
        def act() -> str:
            count = 0
            for token in list(queryset.select_related("family__client")):
                if revoke_token(token, Ending.OPERATOR, base.by(request)):
                    self.log_change(request, token, "Revoked.")
                    count += 1
            return ngettext("Revoked %d token.", "Revoked %d tokens.", count) % count

        count = queryset.count()
        question = ngettext("Revoke %d token?", "Revoke %d tokens?", count) % count
        effect = _(
            "A client replaces a revoked access token by refreshing. Revoking a refresh token or "
            "an API key ends its whole connection."
        )
        return self.confirmed(request, question, str(effect), act, queryset[:50])

    def revoke(self, request: HttpRequest, token: Token) -> HttpResponse:
        return self.revoke_selected(request, Token.objects.filter(pk=token.pk))

    @method_decorator(sensitive_post_parameters())
    def find(self, request: HttpRequest) -> HttpResponse:
        form = FindTokenForm(request.POST or None)
        if form.is_valid():
            return HttpResponseRedirect(self.url("token_change", form.cleaned_data["token"].pk))
        return self.page(request, "form", title=_("Find a token"), form=form)
