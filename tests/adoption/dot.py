"""Rows as django-oauth-toolkit leaves them, and the commands that move them."""

import io
import secrets
import uuid
from datetime import timedelta

import pytest
from django.core.management import call_command
from django.utils import timezone
from oauth2_provider import models

from tests.support.http import CALLBACK, ISSUER

SECRET = "digest:the old secret"
HAS_FAMILIES = hasattr(models.AbstractRefreshToken, "token_family")
HAS_RESOURCES = hasattr(models.AbstractAccessToken, "resource")


def need(*fields):
    """Skip the test where the installed release's applications lack one of these."""
    if lacking := [name for name in fields if not hasattr(models.get_application_model(), name)]:
        pytest.skip(f"This django-oauth-toolkit has no {lacking[0]}.")


def _store(row, token):
    if hasattr(models, "set_token_value"):
        models.set_token_value(row, token)
    else:
        row.token = token
    row.save()


def application(client_id="old", **fields):
    defaults = {
        "client_type": "confidential",
        "client_secret": SECRET,
        "authorization_grant_type": "authorization-code",
        "redirect_uris": CALLBACK,
    }
    need(*fields)
    return models.get_application_model().objects.create(client_id=client_id, **defaults | fields)


def issue(application, user, *, scope="read", hours=1, refresh=True, after=None, **fields):
    """Tokens, stored as DOT's settings say. `after` is the answer that they replace."""
    tokens = {"access_token": secrets.token_urlsafe(), "refresh_token": secrets.token_urlsafe()}
    chain, parent = fields.pop("chain", uuid.uuid4()), after and after["row"]
    if parent:
        parent.revoke()
        chain = getattr(parent, "token_family", None)
    fields |= {"application": application, "user": user}
    expires = timezone.now() + timedelta(hours=hours)
    row = models.get_access_token_model()(
        scope=scope, expires=expires, source_refresh_token=parent, **fields
    )
    _store(row, tokens["access_token"])
    if refresh:
        fields |= {"token_family": chain} if HAS_FAMILIES else {}
        row = models.get_refresh_token_model()(access_token=row, **fields)
        _store(row, tokens["refresh_token"])
    return tokens | {"row": row}


def run(*words):
    call_command(*words, stdout=(out := io.StringIO()))
    return out.getvalue()


def move_in(*options, client="old", resource=f"{ISSUER}/mcp"):
    return run("mcp_import_dot", f"--client={client}", "--resource", resource, *options)
