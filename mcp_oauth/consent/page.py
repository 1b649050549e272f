"""The consent page: what it shows, and what the user chose on it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any
from urllib.parse import urlsplit

from django.forms import BaseForm
from django.http import HttpRequest, HttpResponse

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.consent import form
from mcp_oauth.http import pages
from mcp_oauth.permissions import scopes
from mcp_oauth.permissions.lacking import lately_lacking
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.tokens.grants import device_code
from mcp_oauth.tokens.grants.authorization_code import Authorization


@dataclass(frozen=True)
class ScopeChoice:
    name: str
    description: object
    includes: list[object]
    ticked: bool
    asked: bool
    was_lacking: bool


def decide(request: HttpRequest, asked: Authorization, user: Any) -> Authorization | HttpResponse:
    """What the user allowed, or the page that asks. With no user, a provider will name one."""
    if user and "mcp_switch_account" in request.POST:
        return pages.to_new_login(request)
    if _can_ask_site_now(user):
        asked = _permitted(asked, user)
    # From the form alone: a link that carried "allow" in its query must decide nothing.
    if "deny" in request.POST:
        raise Refusal(Reason.USER_DENIED)
    questions = form.build(request, asked, user)
    if "allow" not in request.POST:
        return _page(request, asked, user, questions)
    ticked = request.POST.getlist("grant")
    offered = dict.fromkeys([*asked.scopes, *scopes.allowed(asked.resource, asked.client)])
    chosen = [name for name in offered if name in ticked]
    # A browser says nothing of unticked boxes, so the button says that there were boxes.
    if not ticked and request.POST["allow"] != "ticked":
        chosen = asked.scopes
    answered = form.with_answers(asked, questions) if questions else asked
    if not (scopes.any_for(asked.resource, chosen) and answered):
        return _page(request, asked, user, questions, chosen)
    chosen = scopes.with_identity(
        [each for each in chosen if each in asked.resource.scopes], chosen
    )
    allowed = replace(answered, scopes=chosen)
    if user and questions:
        return _permitted(allowed, user)
    is_changed = chosen != asked.scopes
    if user and is_changed and not scopes.site_permits(user, asked.client, asked.resource, chosen):
        raise Refusal(Reason.NOT_PERMITTED)
    return allowed


def _can_ask_site_now(user: Any) -> bool:
    """Not before the form is filled in, if CAN_AUTHORIZE would look at the answers."""
    return bool(user) and not (get_config().consent_form and scopes.site_may_read_context())


def _permitted(asked: Authorization, user: Any) -> Authorization:
    kept = scopes.permitted_part(user, asked.client, asked.resource, asked.scopes, asked.context)
    return replace(asked, scopes=kept)


def _page(
    request: HttpRequest,
    asked: Authorization,
    user: Any,
    questions: BaseForm | None,
    ticked: list[str] | None = None,
) -> HttpResponse:
    client, redirect = asked.client, urlsplit(asked.redirect_uri)
    is_web = redirect.scheme in ("http", "https")
    app = f"{redirect.scheme}://{redirect.netloc}" if redirect.netloc else redirect.scheme
    choices = _choices(asked, user)
    if ticked is not None:
        choices = [replace(each, ticked=each.name in ticked) for each in choices]
    context = {
        "client": client,
        "client_name": client.name,
        "self_declared": not client.is_operator_made,
        "document_host": urlsplit(client.client_id).hostname if client.is_document else "",
        "redirect_host": redirect.hostname if is_web else app,
        "redirect_is_local": not is_web or uris.is_loopback(asked.redirect_uri),
        "loopback_only": all(map(uris.is_loopback, client.redirect_uris.split())),
        "resource_url": asked.resource.url,
        "resource_name": asked.resource.name,
        "scopes": _in_words(scopes.with_implied(asked.scopes)),
        "scope_choices": choices,
        "nothing_ticked": ticked is not None and not scopes.any_for(asked.resource, ticked),
        "form": questions,
        "account": user and user.get_username(),
        "provider": asked.resource.upstream and asked.resource.upstream.name,
        "action": _action(request, asked),
    }
    if not asked.device:
        return pages.show(request, "consent", context)
    # A template of its own, so that a host's consent.html cannot leave the warning out.
    user_code = device_code.as_shown(request.GET.get("user_code", ""))
    context |= {"user_code": user_code, "action": request.get_full_path()}
    return pages.show(request, "device_consent", context)


def _action(request: HttpRequest, asked: Authorization) -> str:
    """It names the redirect outright, so that a document that changes cannot move it."""
    return redirects.with_params(request.get_full_path(), {"redirect_uri": asked.redirect_uri})


def _choices(asked: Authorization, user: Any) -> list[ScopeChoice]:
    """The scopes that were asked for, then the others that could be granted."""
    can_ask = _can_ask_site_now(user)
    others = [
        name
        for name in scopes.allowed(asked.resource, asked.client)
        if name not in asked.scopes and (not can_ask or _may_add(user, asked, name))
    ]
    lacking = lately_lacking(user, asked.client, asked.resource) if user else set()
    return [
        ScopeChoice(
            name=name,
            description=scopes.in_words(name),
            includes=_in_words(scopes.with_implied([name])[1:]),
            ticked=name in asked.scopes or name in lacking,
            asked=name in asked.scopes,
            was_lacking=name in lacking,
        )
        for name in [*asked.scopes, *others]
    ]


def _may_add(user: Any, asked: Authorization, name: str) -> bool:
    with suppress(Refusal):  # A hook that fails on a scope nobody asked for stops no sign-in.
        return scopes.site_permits(user, asked.client, asked.resource, [*asked.scopes, name])
    return False


def _in_words(names: list[str]) -> list[object]:
    return [scopes.in_words(name) for name in names]
