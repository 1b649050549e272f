"""What the API's views share: the site's own authentication, and none of its other defaults."""

from collections.abc import Mapping
from typing import IO, Any

from django import db
from django.contrib.auth import get_user_model
from django.http import HttpRequest
from django.utils.cache import add_never_cache_headers
from rest_framework.authentication import BaseAuthentication, SessionAuthentication
from rest_framework.exceptions import ParseError
from rest_framework.parsers import JSONParser
from rest_framework.permissions import IsAuthenticated
from rest_framework.renderers import JSONRenderer
from rest_framework.request import Request
from rest_framework.response import Response
from rest_framework.settings import api_settings
from rest_framework.views import APIView

from mcp_oauth.host import tenancy
from mcp_oauth.http import responses
from mcp_oauth.http.params import json_body
from mcp_oauth.http.peer import at_its_host, require_https, require_issuer
from mcp_oauth.models.failures import diagnose
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.tokens.access import Access
from mcp_oauth.tokens.recognition import was_ours


class _Parser(JSONParser):
    """JSON alone, which no page on another origin can send without a preflight."""

    def parse(
        self,
        stream: IO[Any],
        media_type: str | None = None,
        parser_context: Mapping[str, Any] | None = None,
    ) -> Any:
        try:
            return json_body((parser_context or {})["request"]._request)
        except Refusal as refusal:
            raise ParseError(refusal.detail) from None


class _Renderer(JSONRenderer):
    ensure_ascii = True  # A form's error may quote half of a surrogate pair.


class UsersOwnView(APIView):
    authentication_classes = ()  # See `get_authenticators`.
    permission_classes = (IsAuthenticated,)
    parser_classes = (_Parser,)
    renderer_classes = (_Renderer,)
    versioning_class = None

    user: User

    @classmethod
    def as_view(cls, **initkwargs: Any) -> Any:
        view = at_its_host(conceals(super().as_view(**initkwargs)))
        return responses.exempt_from_login_and_transactions(view)

    def get_authenticators(self) -> list[BaseAuthentication]:
        classes: Any = api_settings.DEFAULT_AUTHENTICATION_CLASSES
        return [each() for each in classes if not hasattr(each, "guard_for")]

    def initial(self, request: Request, *args: Any, **kwargs: Any) -> None:
        require_https(request._request)
        require_issuer(request._request)
        tenancy.require_own_users()
        super().initial(request, *args, **kwargs)
        if isinstance(request.successful_authenticator, SessionAuthentication):
            SessionAuthentication().enforce_csrf(request)  # Many sites' subclasses leave it out.
        user = request.user
        is_delegated = isinstance(request.auth, Access) or _bears_our_token(request._request)
        if is_delegated or not (isinstance(user, get_user_model()) and user.is_active):
            raise Refusal(Reason.NOT_THE_USER)
        self.user = user

    def handle_exception(self, exc: Exception) -> Response:
        refusal = Refusal(*diagnose(exc)) if isinstance(exc, db.Error) else exc
        if not isinstance(refusal, Refusal):
            return super().handle_exception(exc)
        responses.report(self.request._request, refusal)
        return refused(refusal)

    def finalize_response(
        self, request: Request, response: Response, *args: Any, **kwargs: Any
    ) -> Any:
        add_never_cache_headers(response)
        return super().finalize_response(request, response, *args, **kwargs)


def refused(refusal: Refusal, redirect_to: str = "") -> Response:
    """Never 401, which a front end takes for its own login's end."""
    reason = refusal.reason
    body = {"error": reason.code, "detail": reason.summary}
    if redirect_to:
        return Response(body | {"redirect_to": redirect_to}, 403)
    headers = {"Retry-After": str(refusal.retry_after)} if refusal.retry_after else None
    return Response(body, 400 if reason.status == 401 else reason.status, headers=headers)


def _bears_our_token(request: HttpRequest) -> bool:
    """Whatever class took it, as one that checks signatures might. It could widen itself."""
    in_header = request.headers.get("Authorization", "").split()[-1:]
    return any(map(was_ours, [*in_header, *request.GET.getlist("access_token")]))
