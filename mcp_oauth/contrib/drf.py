"""Django REST framework, and django-mcp-server, which is built on it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, Self

from django.core.exceptions import ImproperlyConfigured
from django.http import HttpResponse
from oauth2_provider.contrib.rest_framework.authentication import OAuth2Authentication
from rest_framework import views
from rest_framework.exceptions import APIException
from rest_framework.permissions import BasePermission
from rest_framework.request import Request
from rest_framework.response import Response

from mcp_oauth.guard import Access
from mcp_oauth.guard.core import Admission, Guard
from mcp_oauth.guard.step_up import require_scopes
from mcp_oauth.http.credentials import offers_token
from mcp_oauth.permissions.scopes import names
from mcp_oauth.refusals.errors import Refusal, UpstreamError
from mcp_oauth.refusals.reasons import Reason

__all__ = ["BearerAuthentication", "HasScopes", "exception_handler"]

_OPTIONS = ("scopes", "resource", "tools", "public_tools")


class BearerAuthentication(OAuth2Authentication):
    """Set these attributes in a subclass; they mean what they do for `protect`.

    A request with no token is challenged, unless the view lists another class after this one.
    The base class is there because DOT's permissions take any other for a session login.
    """

    scopes: Sequence[str] = ()
    resource: str | None = None
    tools: Mapping[str, Sequence[str]] | None = None
    public_tools: Sequence[str] | None = None

    def authenticate(self, request: Request) -> tuple[Any, Access | None] | None:
        is_last = self is list(request.authenticators or [self])[-1]
        if not (is_last or offers_token(request._request)):
            return None
        outcome = self.guard_for(_scopes_of_view(request), self).admit(request._request)
        if not isinstance(outcome, Admission):
            raise _as_exception(request, outcome)
        _response_headers(request).update(outcome.headers)
        return request._request.user, outcome.access

    def authenticate_header(self, request: Request) -> str:
        try:
            guard = self.guard_for(_scopes_of_view(request), self)
            return guard.challenge(request._request, Refusal(Reason.TOKEN_MISSING))
        except (ImproperlyConfigured, Refusal):
            return "Bearer"  # No resource is here, and the request is refused anyway.

    @classmethod
    def is_foreseeable(cls) -> bool:
        """Whether the class alone tells whom it will let in, as GuardMiddleware needs to know."""
        is_computed = _is_computed(cls.resource) or _is_computed(cls.public_tools)
        return cls.authenticate is BearerAuthentication.authenticate and not is_computed

    @classmethod
    def guard_for(cls, required: Any, instance: Self | None = None) -> Guard:
        """Before the view runs there is only its class, and this one."""
        given = {name: getattr(instance or cls, name) for name in _OPTIONS}
        options = {name: each for name, each in given.items() if not _is_computed(each)}
        # The view's scopes go into the first challenge, which spares the user a second consent.
        declared = () if _is_computed(required) else names(required or ())
        return Guard(**options, hint=[*names(options.get("scopes", ())), *declared])


class HasScopes(BasePermission):
    """Requires the view's `required_scopes`, and answers with the step-up challenge."""

    def has_permission(self, request: Request, view: Any) -> bool:
        if not isinstance(request.auth, Access):
            # If our class let it in with no Access, it is a public call.
            return isinstance(request.successful_authenticator, BearerAuthentication)
        if not hasattr(view, "required_scopes"):
            raise ImproperlyConfigured("HasScopes needs the view to have required_scopes.")
        try:
            require_scopes(request.auth, names(view.required_scopes))
        except Refusal as refusal:
            raise _refusing(request, request.auth, refusal) from None
        return True


def exception_handler(error: Exception, context: dict[str, Any]) -> Response | None:
    """DRF's own handler, which also answers for upstream errors as `protect` does."""
    request = context["request"]
    if isinstance(error, UpstreamError) and isinstance(access := request.auth, Access):
        error = _refusing(request, access, error)
    return views.exception_handler(error, context)


def _refusing(request: Request, access: Access, refusal: Refusal) -> APIException:
    guard = Guard(resource=access.resource)
    return _as_exception(request, guard.refuse(request._request, refusal, access))


def _as_exception(request: Request, response: HttpResponse) -> APIException:
    """DRF would rewrite its own 401 and 403 exceptions, so the response travels in a plain one."""
    headers = {name: value for name, value in response.items() if name != "Content-Type"}
    _response_headers(request).update(headers)
    exception = APIException()
    exception.detail = json.loads(response.content or "{}")  # As it is, with numbers as numbers.
    exception.status_code = 200 if response.status_code == 204 else response.status_code
    return exception


def _response_headers(request: Request) -> dict[str, str]:
    return getattr(_view_of(request), "headers", {})


def _is_computed(attribute: object) -> bool:
    """As a property is, when it is read from its class."""
    return hasattr(attribute, "__get__")


def _scopes_of_view(request: Request) -> Any:
    return getattr(_view_of(request), "required_scopes", ())


def _view_of(request: Request) -> object:
    return (request.parser_context or {}).get("view")
