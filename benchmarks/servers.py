"""For each server: where its endpoints are, and how to get its first tokens."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.contrib.auth.models import User
from django.utils import timezone
from django_mcpz.oauth import models as mcpz
from oauth2_provider import models as dot

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client
from mcp_oauth.models.permit import Permit
from mcp_oauth.storage.encryption import new_secret
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import authorization_code

Form = dict[str, str]
_DAY = timedelta(days=1)
# RFC 7636, appendix B.
_VERIFIER = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk"
_CHALLENGE = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM"


@dataclass(frozen=True)
class Server:
    name: str
    guarded_path: str
    token_path: str
    # An access token, and the form that refreshes it.
    connect: Callable[[], tuple[str, Form]]
    confidential_form: Callable[[], Form] | None = None


def user() -> User:
    return User.objects.get_or_create(username="bench", is_staff=True, is_superuser=True)[0]


def _refresh_form(client: Any, token: str | None) -> Form:
    return {
        "grant_type": "refresh_token",
        "client_id": client.client_id,
        "refresh_token": str(token),
    }


def _secret_form(client: Any, secret: str) -> Form:
    return {
        "grant_type": "client_credentials",
        "client_id": client.client_id,
        "client_secret": secret,
    }


def _connect_ours() -> tuple[str, Form]:
    client = Client.objects.get_or_create(client_id="public", auth_method="none")[0]
    resource = get_config().resources[0]
    asked = Authorization(client, resource, Permit(resource.url, ["mcp"]), "", _CHALLENGE)
    code = authorization_code.issue_code(asked, user())
    issued = authorization_code.redeem_code(client, code, _VERIFIER, None, None)
    return issued.access.value, _refresh_form(client, issued.refresh_token)


def _confidential_ours() -> Form:
    client = Client(grant_types=["client_credentials"])
    secret = client.generate_secret()
    client.save()
    return _secret_form(client, secret)


def _connect_dot() -> tuple[str, Form]:
    kind = {"client_type": "public", "authorization_grant_type": "authorization-code"}
    client = dot.Application.objects.get_or_create(client_id="public", defaults=kind)[0]
    owner = {"user": user(), "application": client}
    access, refresh = new_secret(), new_secret()
    row = dot.AccessToken.objects.create(
        token=access, scope="read", expires=timezone.now() + _DAY, **owner
    )
    dot.RefreshToken.objects.create(token=refresh, access_token=row, **owner)
    return access, _refresh_form(client, refresh)


def _confidential_dot() -> Form:
    secret = new_secret()
    client = dot.Application.objects.create(
        client_type="confidential",
        authorization_grant_type="client-credentials",
        client_secret=secret,
    )
    return _secret_form(client, secret)


def _connect_mcpz() -> tuple[str, Form]:
    client = mcpz.Client.objects.get_or_create(client_id="public", kind="registered")[0]
    owner = {"client": client, "user": user(), "resource": "http://127.0.0.1/mcpz/mcp"}
    row, access = mcpz.AccessToken.create(lifetime=_DAY, **owner)
    _, refresh = mcpz.RefreshToken.create(lifetime=_DAY, access_token=row, **owner)
    return access, _refresh_form(client, refresh)


OURS = Server("mcp_oauth", "/mcp", "/oauth/token", _connect_ours, _confidential_ours)
DOT = Server("DOT", "/dot/mcp", "/dot/token/", _connect_dot, _confidential_dot)
MCPZ = Server("django-mcpz", "/mcpz/mcp", "/mcpz/token", _connect_mcpz)
ALL = (OURS, DOT, MCPZ)
