"""A user's own list of connected apps."""

from contextlib import suppress
from datetime import timedelta
from urllib.parse import urlsplit
from uuid import UUID

from django.core.paginator import Paginator
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.http import pages
from mcp_oauth.models import Ending, TokenFamily, ToolCall
from mcp_oauth.models.call import last_calls
from mcp_oauth.permissions import scopes
from mcp_oauth.tokens.revocation import revoke_families
from mcp_oauth.tokens.selection import Selection


@pages.page
def connections(request: HttpRequest) -> HttpResponse:
    user = pages.user_of(request)
    if user is None and get_config().consent_url and not hasattr(request, "session"):
        raise Http404  # There is no login to send anyone to.
    if user is None:
        return pages.to_login(request)
    own = Selection.own(user).candidates().live()
    if request.method == "POST":
        ended = 0
        with suppress(ValueError):
            chosen = own.filter(pk=UUID(request.POST.get("disconnect", "")))
            ended = revoke_families(chosen, Ending.USER)
        return HttpResponseRedirect(request.path + ("?disconnected" if ended else ""))
    families = own.select_related("client").order_by("-created")
    page = Paginator(families, 50).get_page(request.GET.get("page"))
    calls = last_calls(family.pk for family in page)
    context = {
        "page": page,
        "connections": [_describe(family, calls.get(family.pk)) for family in page],
        "account": user.get_username(),
        "disconnected": "disconnected" in request.GET,
    }
    return pages.show(request, "connections", context)


def _describe(family: TokenFamily, last_call: ToolCall | None) -> dict[str, object]:
    client, last_use = family.client, family.last_used_at
    return {
        "family": family,
        "name": family.shown_name,
        "verified": bool(family.verified_name),
        "document_host": client and client.is_document and urlsplit(client.client_id).hostname,
        "whereabouts": client and client.whereabouts,
        "is_in_use": bool(last_use and timezone.now() - last_use < timedelta(minutes=2)),
        "last_call": last_call,
        "scopes": [scopes.in_words(name) for name in family.scopes],
    }
