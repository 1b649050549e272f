"""Signing keys."""

from collections.abc import Iterator
from typing import Any

from django.contrib import admin, messages
from django.db.models import Case, QuerySet, Subquery, When
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import URLPattern
from django.utils import timezone
from django.utils.translation import gettext_lazy as _

from mcp_oauth.admin import base
from mcp_oauth.conf.types import ID_TOKEN_ALGORITHM
from mcp_oauth.keys import rotation, signing
from mcp_oauth.models import SigningKey
from mcp_oauth.refusals.errors import Refusal

ROTATE = "mcp_oauth.rotate_signingkey"


class KeyAdmin(base.ReadOnlyAdmin):
    list_display = ("kid", "algorithm", "state", "created", "activates_at")
    introduction = _(
        "These keys sign access tokens. “Rotate” publishes a new key, which begins to sign five "
        "minutes later, once other servers have fetched it. “Rotate now” skips that wait, so "
        "servers that verify tokens themselves may refuse new ones for five minutes. Neither logs "
        "anyone out. If a key has leaked, revoke it."
    )
    search_fields = ("kid", "algorithm")
    ordering = ("-serial",)
    actions = ("revoke_selected",)
    fields = ("kid", "algorithm", "state", "public_jwk", "created", "activates_at", "revoked_at")

    def get_urls(self) -> list[URLPattern]:
        return [
            self.route("rotate/", self.rotate, ROTATE),
            self.route("rotate-now/", self.rotate_now, ROTATE),
            self.route("<pk>/revoke/", self.revoke, ROTATE),
            *super().get_urls(),
        ]

    def get_queryset(self, request: HttpRequest) -> Any:
        def serial(for_id_tokens: bool) -> Subquery:
            keys = signing.candidates(timezone.now(), for_id_tokens=for_id_tokens)
            return Subquery(keys.values("serial")[:1])

        current = Case(When(algorithm=ID_TOKEN_ALGORITHM, then=serial(True)), default=serial(False))
        return super().get_queryset(request).annotate(signing_serial=current)

    def has_revoke_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm(ROTATE)

    @admin.display(description=_("status"))
    def state(self, key: SigningKey) -> str:
        return base.badge(rotation.state_of(key, key.signing_serial))  # type: ignore[attr-defined]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        if self.has_view_permission(request) and (problem := rotation.trouble()):
            self.message_user(request, problem, messages.ERROR)
        return super().changelist_view(request, extra_context)

    def list_buttons(self, request: HttpRequest) -> Iterator[tuple[str, str]]:
        if self.has_revoke_permission(request):
            yield self.url("signingkey_rotate"), str(_("Rotate"))
            yield self.url("signingkey_rotate_now"), str(_("Rotate now"))

    def detail_context(self, request: HttpRequest, obj: SigningKey) -> dict[str, Any]:
        if obj.revoked_at or not self.has_revoke_permission(request):
            return {}
        return {"buttons": [(self.url("signingkey_revoke", obj.pk), _("Revoke"))]}

    def rotate(self, request: HttpRequest, at_once: bool = False) -> HttpResponse:
        def act() -> str | HttpResponse:
            try:
                key = rotation.rotate(at_once=at_once)
            except Refusal as refusal:
                self.message_user(request, refusal.detail, messages.ERROR)
                return HttpResponseRedirect(self.url("signingkey_changelist"))
            self.log_addition(request, key, "Rotated.")
            return _("Key %s is published.") % key.kid

        effect = (
            _("The new key signs at once, before other servers' copies of the key list have it.")
            if at_once
            else _("The new key is published now and signs in five minutes. Nobody is logged out.")
        )
        return self.confirmed(
            request, str(_("Rotate the signing key?")), str(effect), act, is_harmless=not at_once
        )

    def rotate_now(self, request: HttpRequest) -> HttpResponse:
        return self.rotate(request, at_once=True)

    @admin.action(description=_("Revoke selected signing keys"), permissions=["revoke"])
    def revoke_selected(self, request: HttpRequest, queryset: QuerySet[Any]) -> HttpResponse:
        def act() -> str:
            ended = 0
            for key in queryset:
                ended += rotation.revoke(key)
                self.log_change(request, key, "Revoked.")
            return _("Revoked. Access tokens ended: %d.") % ended

        effect = _("Their access tokens stop working at once. Clients refresh and carry on.")
        return self.confirmed(request, str(_("Revoke these keys?")), str(effect), act, queryset)

    def revoke(self, request: HttpRequest, key: SigningKey) -> HttpResponse:
        return self.revoke_selected(request, SigningKey.objects.filter(pk=key.pk))
