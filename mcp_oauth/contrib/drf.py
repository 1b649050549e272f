"""Django REST framework, and django-mcp-server, which is built on it."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

from django.contrib.auth.models import AnonymousUser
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
from mcp_oauth.guard.decorator import upstream_failure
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
        outcome = self._guard(request).check(request._request)
        if not isinstance(outcome, Admission):
            raise _as_exception(request, outcome)
        _response_headers(request).update(outcome.headers)
        request._request.auth = outcome.access  # type: ignore[attr-defined]
        return outcome.access.user if outcome.access else AnonymousUser(), outcome.access

    def authenticate_header(self, request: Request) -> str:
        try:
            return self._guard(request).challenge(request._request, Refusal(Reason.TOKEN_MISSING))
        except (ImproperlyConfigured, Refusal):
            return "Bearer"  # No resource is here, and the request is refused anyway.

    @classmethod
    def guard_for(cls, view_class: Any) -> Guard:
        """For the system checks, which have no request."""
        scopes = getattr(view_class, "required_scopes", ())
        declared = names(scopes) if isinstance(scopes, str | list | tuple) else ()
        hint = [*names(cls.scopes), *declared]
        return Guard(scopes=cls.scopes, resource=cls.resource, tools=cls.tools, hint=hint)

    def _guard(self, request: Request) -> Guard:
        # The view's scopes go into the first challenge, which spares the user a second consent.
        view = (request.parser_context or {}).get("view")
        scopes = [*names(self.scopes), *names(getattr(view, "required_scopes", ()))]
        return Guard(
            scopes=self.scopes,
            resource=self.resource,
            tools=self.tools,
            public_tools=self.public_tools,
            hint=scopes,
        )


class HasScopes(BasePermission):
    """Requires the view's `required_scopes`, and answers with the step-up challenge."""

    def has_permission(self, request: Request, view: Any) -> bool:
        if not isinstance(request.auth, Access):
            return isinstance(
                request.successful_authenticator, BearerAuthentication
            )  # It is public.
        if not hasattr(view, "required_scopes"):
            raise ImproperlyConfigured("HasScopes needs the view to have required_scopes.")
        try:
            require_scopes(request.auth, names(view.required_scopes))
        except Refusal as refusal:
            response = Guard(resource=request.auth.resource).refuse(request._request, refusal)
            raise _as_exception(request, response) from None
        return True


def exception_handler(error: Exception, context: dict[str, Any]) -> Response | None:
    """DRF's own handler, which also answers for upstream errors as `protect` does."""
    request = context["request"]
    if isinstance(error, UpstreamError) and isinstance(access := request.auth, Access):
        guard = Guard(resource=access.resource)
        error = _as_exception(request, upstream_failure(guard, request._request, access, error))
    return views.exception_handler(error, context)


def _as_exception(request: Request, response: HttpResponse) -> APIException:
    """DRF would rewrite its own 401 and 403 exceptions, so the response travels in a plain one."""
    headers = {name: value for name, value in response.items() if name != "Content-Type"}
    _response_headers(request).update(headers)
    exception = APIException()
    exception.detail = json.loads(response.content or "{}")  # As it is, with numbers as numbers.
    exception.status_code = response.status_code if response.content else 200
    return exception


def _response_headers(request: Request) -> dict[str, str]:
    return getattr((request.parser_context or {}).get("view"), "headers", {})
