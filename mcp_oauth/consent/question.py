"""What a front end shows to ask for consent."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any
from urllib.parse import urlsplit

from django.forms import BaseForm

from mcp_oauth.models.users import User
from mcp_oauth.permissions import scopes
from mcp_oauth.permissions.lacking import lately_lacking
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings import uris
from mcp_oauth.tokens.authorization import Authorization


@dataclass(frozen=True)
class ScopeChoice:
    name: str
    description: object
    includes: list[object]
    ticked: bool
    asked: bool
    was_lacking: bool


@dataclass(frozen=True)
class Question:
    asked: Authorization
    user: User | None
    form: BaseForm | None
    can_ask_site: bool  # Whether CAN_AUTHORIZE can say by now which other scopes to offer.
    ticked: list[str] | None = None  # Of an answer that has to be put right.

    @property
    def has_nothing_ticked(self) -> bool:
        return self.ticked is not None and not scopes.any_for(self.asked.resource, self.ticked)

    def details(self) -> dict[str, Any]:
        """Under the names that docs/pages.md promises to templates."""
        asked, client, resource = self.asked, self.asked.client, self.asked.resource
        redirect = urlsplit(asked.redirect_uri)
        is_web = redirect.scheme in ("http", "https")
        app = f"{redirect.scheme}://{redirect.netloc}" if redirect.netloc else redirect.scheme
        is_local = bool(asked.device) or uris.is_on_device(asked.redirect_uri)
        # Any program can pose as a public client on a device, or at a redirect on this one.
        can_vouch = client.is_confidential or not asked.device
        vouched = client.vouched_name(asked.redirect_uri) if can_vouch else ""
        is_sure = bool(vouched) and client.is_proved_by(asked.redirect_uri)
        return {
            "client": client,
            "client_name": vouched or client.name,
            "verified": bool(vouched),
            "self_declared": not (client.is_operator_made or is_sure),
            "document_host": urlsplit(client.client_id).hostname if client.is_document else "",
            "redirect_host": redirect.hostname if is_web else app,
            "redirect_is_local": is_local,
            "loopback_only": all(map(uris.is_loopback, client.redirect_uris.split())),
            "resource_url": resource.url,
            "resource_name": resource.name,
            "scopes": _in_words(scopes.with_implied(asked.scopes)),
            "scope_choices": self._choices(),
            "nothing_ticked": self.has_nothing_ticked,
            "form": self.form,
            "account": self.user and self.user.get_username(),
            "account_email": _email_beside_name(self.user) if self.user else "",
            "provider": resource.upstream and resource.upstream.name,
        }

    def _choices(self) -> list[ScopeChoice]:
        """The scopes that were asked for, then the others that could be granted."""
        asked, user = self.asked, self.user
        others = [
            name
            for name in scopes.allowed(asked.resource, asked.client)
            if name not in asked.scopes and (not self.can_ask_site or self._may_add(name))
        ]
        lacking = lately_lacking(user, asked.client, asked.resource) if user else set()
        ticked = {*asked.scopes, *lacking} if self.ticked is None else self.ticked
        return [
            ScopeChoice(
                name=name,
                description=scopes.in_words(name),
                includes=_in_words(scopes.with_implied([name])[1:]),
                ticked=name in ticked,
                asked=name in asked.scopes,
                was_lacking=name in lacking,
            )
            for name in [*asked.scopes, *others]
        ]

    def _may_add(self, name: str) -> bool:
        asked, wider = self.asked, [*self.asked.scopes, name]
        with suppress(Refusal):  # A hook that fails on a scope nobody asked for stops no sign-in.
            return scopes.site_permits(self.user, asked.client, asked.resource, wider)
        return False


def _email_beside_name(user: User) -> str:
    """A user name may be a UUID, by which nobody knows their account."""
    email = str(getattr(user, user.get_email_field_name(), None) or "")
    return "" if email.casefold() == str(user.get_username()).casefold() else email


def _in_words(names: list[str]) -> list[object]:
    return [scopes.in_words(name) for name in names]
