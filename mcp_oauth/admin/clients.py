"""Clients and their policy."""

from typing import Any

from django.contrib import admin
from django.contrib.admin.utils import unquote
from django.core.exceptions import PermissionDenied
from django.db.models import Count, QuerySet
from django.http import Http404, HttpRequest, HttpResponse
from django.urls import URLPattern
from django.utils.html import format_html, format_html_join
from django.utils.http import urlencode
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base, policy, story, usage
from mcp_oauth.admin.families import EFFECT, revoked_message
from mcp_oauth.admin.forms import ClientForm
from mcp_oauth.clients import operator
from mcp_oauth.consent import session
from mcp_oauth.http import pages, responses
from mcp_oauth.models import Client, Ending, TokenFamily
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.removal import remove_client
from mcp_oauth.tokens.revocation import revoke_all

_IDENTITY = ("name", "client_id", "redirect_uris", "auth_method")
_LIMITS = ("allowed_resources", "allowed_scopes")
_POLICY = (
    *("access_token_seconds", "sliding_expiry", "refresh_reuse", "refresh_grace_seconds"),
    *("family_seconds", "reusable_refresh_token", "tool_challenges"),
)
_SERVICE = ("grant_types", "user", "can_introspect", "can_fetch_upstream_tokens")


def _detour(request: HttpRequest, client: Client) -> HttpResponse | None:
    """A client that gets tokens for itself is an API key by another name."""
    if "client_credentials" not in (*client.grant_types, *request.POST.getlist("grant_types")):
        return None
    if (user := pages.user_of(request)) is None:
        raise PermissionDenied
    try:
        return session.detour(request, user, client, resource_url="")
    except Refusal as refusal:
        responses.report(request, refusal)
        raise PermissionDenied(refusal.reason.summary) from None


class ClientAdmin(base.ConsoleAdmin):
    form = ClientForm
    list_display = ("app", "identifier", "state", "used_by", "last_use")
    list_filter = ("registration_source", "disabled", "auth_method")
    search_fields = ("name", "client_id", "redirect_uris")
    ordering = ("-pk",)
    raw_id_fields = ("user",)
    actions = ("revoke_selected",)
    view_on_site = False

    def get_urls(self) -> list[URLPattern]:
        return [
            self.route("<pk>/revoke/", self.revoke, base.REVOKE),
            self.route("<pk>/rotate-secret/", self.rotate_secret, "mcp_oauth.change_client"),
            *super().get_urls(),
        ]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        """Counts the connections of this page's clients in one query."""
        changelist: Any = super().get_changelist_instance(request)
        live = TokenFamily.objects.live().filter(client__in=list(changelist.result_list))
        counts = dict(live.values_list("client").annotate(Count("pk")))
        for client in changelist.result_list:
            client.connection_count = counts.get(client.pk, 0)
        return changelist

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> Any:
        found, has_duplicates = super().get_search_results(request, queryset, search_term)
        if term := search_term.strip():
            found |= queryset & base.clients_matching(term)  # By the operator's name too.
        return found, has_duplicates

    def get_changeform_initial_data(self, request: HttpRequest) -> dict[str, Any]:
        return {"grant_types": ["authorization_code"]}

    def get_fieldsets(self, request: HttpRequest, obj: Client | None = None) -> Any:
        policy_help = _("A field that is left empty follows the site's settings.")
        is_read_only = obj is not None and not self.has_change_permission(request, obj)
        policy_fields = ("in_force",) if is_read_only else _POLICY
        hidden = ("version",) if obj and not is_read_only else ()
        vouched = ("shown_as",) if obj and obj.verified_name else ()
        sets = [
            (None, {"fields": (*vouched, *_IDENTITY, "disabled", *hidden)}),
            (_("Policy"), {"fields": policy_fields, "description": policy_help}),
            (_("Limits"), {"fields": _LIMITS}),
        ]
        if obj is None or obj.is_operator_made:
            keys = {"fields": ("jwks_uri", "jwks"), "classes": ["collapse"]}
            return [*sets, (_("What it does"), {"fields": _SERVICE}), (_("Signing keys"), keys)]
        return [*sets, (_("What it said of itself"), {"fields": ("metadata", "jwks_uri")})]

    def get_readonly_fields(self, request: HttpRequest, obj: Client | None = None) -> Any:
        if obj and not obj.is_operator_made:
            return ("shown_as", *_IDENTITY, "metadata", "jwks_uri")
        fixed = ("shown_as", "client_id") if obj else ()
        if getattr(request.user, "is_superuser", False):
            return fixed
        return (*fixed, "user", "can_introspect", "can_fetch_upstream_tokens")

    def get_form(self, request: HttpRequest, obj: Client | None = None, *a: Any, **kw: Any) -> Any:
        form = super().get_form(request, obj, *a, **kw)
        if obj and not obj.is_operator_made:
            form.base_fields.pop("grant_types", None)
        return form

    def has_change_permission(self, request: HttpRequest, obj: Client | None = None) -> bool:
        """Whoever can change a client can take its secret, and with it all that it may do."""
        if obj and not getattr(request.user, "is_superuser", False):
            is_userless = obj.user_id is None and "client_credentials" in obj.grant_types
            serves_resources = obj.can_introspect or obj.can_fetch_upstream_tokens
            if is_userless or serves_resources or obj.user_id not in (None, request.user.pk):
                return False
        return super().has_change_permission(request, obj)

    @admin.display(description=_("client"), ordering="name")
    def app(self, client: Client) -> str:
        return base.client_lines(client)

    @admin.display(description=_("shown as"))
    def shown_as(self, client: Client) -> str:
        return base.client_name(client)

    @admin.display(description=_("registered by"), ordering="registration_source")
    def identifier(self, client: Client) -> str:
        return base.two_lines(client.get_registration_source_display(), client.client_id)

    @admin.display(description=_("last used"), ordering="last_used_at")
    def last_use(self, client: Client) -> str | None:
        return base.ago(client.last_used_at)

    @admin.display(description=_("in force"))
    def in_force(self, client: Client) -> str:
        return format_html_join("", "{} — {}<br>", policy.in_force(client, _POLICY))

    @admin.display(description=_("status"))
    def state(self, client: Client) -> str:
        if client.disabled:
            return base.badge("revoked", _("Disabled"))
        if client.authorized_at or client.is_operator_made:
            return base.badge("active", _("Enabled"))
        return base.badge("idle", _("Never authorized"))

    @admin.display(description=_("connections"))
    def used_by(self, client: Client) -> str:
        url = self.url("tokenfamily_changelist")
        count = getattr(client, "connection_count", 0)
        return format_html('<a class="mcp-link" href="{}?client={}">{}</a>', url, client.pk, count)

    def detail_context(self, request: HttpRequest, obj: Client) -> dict[str, Any]:
        buttons = [(f"{self.url('tokenfamily_changelist')}?client={obj.pk}", _("Connections"))]
        if obj.uses_secret and self.has_change_permission(request, obj):
            buttons.append((self.url("client_rotate_secret", obj.pk), _("Rotate secret")))
        if self.has_revoke_permission(request):
            buttons.append((self.url("client_revoke", obj.pk), _("Revoke all connections")))
        if usage.is_shown(request):
            query = urlencode({"client_id": obj.client_id})
            buttons.insert(1, (f"{self.url('toolcall_changelist')}?{query}", _("Tool calls")))
        context = {"buttons": buttons, "title": obj.verified_name or str(obj)}
        if not request.user.has_perm("mcp_oauth.view_auditevent"):
            return context
        events = story.of_client(obj)
        return {**context, "panel": "admin/mcp_oauth/timeline.html", "events": events}

    def changeform_view(
        self, request: HttpRequest, object_id: str | None = None, *a: Any, **kw: Any
    ) -> Any:
        if request.method == "POST":
            stored = self.get_object(request, unquote(object_id)) if object_id else None
            if elsewhere := _detour(request, stored or Client()):
                return elsewhere
        return super().changeform_view(request, object_id, *a, **kw)

    @conceals
    def save_model(self, request: HttpRequest, obj: Client, form: Any, change: bool) -> None:
        if not getattr(request.user, "is_superuser", False):
            if "client_credentials" in obj.grant_types:
                obj.user_id = request.user.pk  # So that CAN_AUTHORIZE has someone to ask about.
            elif form.stored and "client_credentials" in form.stored.grant_types:
                obj.user_id = None
        obj.new_secret = operator.save(obj, form.stored)

    def response_add(self, request: HttpRequest, obj: Client, *args: Any, **kwargs: Any) -> Any:
        return self._new_secret(request, obj) or super().response_add(request, obj, *args, **kwargs)

    def response_change(self, request: HttpRequest, obj: Client) -> HttpResponse:
        return self._new_secret(request, obj) or super().response_change(request, obj)

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Counts, since a client may have a million tokens to list."""
        counts = {
            Client._meta.verbose_name_plural: len(objs),
            TokenFamily._meta.verbose_name_plural: TokenFamily.objects.filter(
                client__in=objs
            ).count(),
        }
        return [base.with_whereabouts(each) for each in objs], counts, set(), []

    def delete_model(self, request: HttpRequest, obj: Client) -> None:
        remove_client(obj, request.user.get_username())

    def delete_queryset(self, request: HttpRequest, queryset: QuerySet[Client]) -> None:
        for client in queryset:
            self.delete_model(request, client)

    @admin.action(
        description=_("Revoke all connections of selected clients"), permissions=["revoke"]
    )
    def revoke_selected(self, request: HttpRequest, queryset: QuerySet[Client]) -> HttpResponse:
        def act() -> str:
            total = 0
            for client in queryset:
                count = revoke_all(Ending.OPERATOR, base.by(request), client=client)
                self.log_change(request, client, f"Revoked all {count} connections.")
                total += count
            return revoked_message(total)

        question = _("Revoke every connection of these clients?")
        items = [base.with_whereabouts(client) for client in queryset[:50]]
        return self.confirmed(request, str(question), str(EFFECT), act, items)

    def revoke(self, request: HttpRequest, client: Client) -> HttpResponse:
        return self.revoke_selected(request, Client.objects.filter(pk=client.pk))

    def rotate_secret(self, request: HttpRequest, client: Client) -> HttpResponse:
        if not (client.uses_secret and self.has_change_permission(request, client)):
            raise Http404
        if elsewhere := _detour(request, client):
            return elsewhere
        version = client.updated.isoformat()

        def act() -> str | HttpResponse:
            if (
                request.POST.get("version") != version
            ):  # A reload would kill the secret just copied.
                return str(_("Nothing was done: the client has changed since you were asked."))
            self.log_change(request, client, "Rotated the secret.")
            return self._secret_page(request, client, operator.rotate_secret(client))

        effect = _("The old secret stops working at once. Access tokens issued with it live on.")
        return self.confirmed(
            request,
            _("Rotate the secret of %s?") % client,
            str(effect),
            act,
            carried=[("version", version)],
        )

    def _new_secret(self, request: HttpRequest, client: Client) -> HttpResponse | None:
        secret = client.new_secret
        return self._secret_page(request, client, secret) if secret else None

    def _secret_page(self, request: HttpRequest, client: Client, secret: str) -> HttpResponse:
        # In the response itself: a message would pass through the session or a cookie.
        context = {"client_id": client.client_id, "back": self.url("client_change", client.pk)}
        return self.page(request, "secret", title=_("Client secret"), secret=secret, **context)
