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
from mcp_oauth.permissions.scopes import names
from mcp_oauth.refusals.errors import Refusal, UpstreamError
from mcp_oauth.refusals.reasons import Reason

__all__ = ["BearerAuthentication", "HasScopes", "exception_handler"]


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
        has_token = request.META.get("HTTP_AUTHORIZATION", "").lstrip().lower().startswith("bearer")
        if not has_token and self is not list(request.authenticators or [self])[-1]:
            return None
        outcome = self.guard_for(_view_of(request), self).admit(request._request)
        if not isinstance(outcome, Admission):
            raise _as_exception(request, outcome)
        _response_headers(request).update(outcome.headers)
        return request._request.user, outcome.access

    def authenticate_header(self, request: Request) -> str:
        try:
            guard = self.guard_for(_view_of(request), self)
            return guard.challenge(request._request, Refusal(Reason.TOKEN_MISSING))
        except (ImproperlyConfigured, Refusal):
            return "Bearer"  # No resource is here, and the request is refused anyway.

    @classmethod
    def guard_for(cls, view: object, instance: Self | None = None) -> Guard:
        """The system checks have no request, and so only the view's class and this one."""
        options = instance or cls
        # The view's scopes go into the first challenge, which spares the user a second consent.
        required = getattr(view, "required_scopes", ())
        declared = () if isinstance(required, property) else names(required or ())
        return Guard(
            scopes=options.scopes,
            resource=options.resource,
            tools=options.tools,
            public_tools=options.public_tools,
            hint=[*names(options.scopes), *declared],
        )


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
    exception.status_code = response.status_code if response.content else 200
    return exception


def _response_headers(request: Request) -> dict[str, str]:
    return getattr(_view_of(request), "headers", {})


def _view_of(request: Request) -> object:
    return (request.parser_context or {}).get("view")
