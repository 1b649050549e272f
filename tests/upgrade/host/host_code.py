"""What the host does outside a request, with whichever release is installed."""

import secrets
import uuid
from datetime import timedelta
from io import StringIO

from django.apps import apps
from django.contrib.auth.models import User
from django.core.management import call_command
from django.db.models import F
from django.utils import timezone
from oauth2_provider import models as dot

from mcp_oauth.models import Client, Token


def manage(*words):
    call_command(*words, stdout=(output := StringIO()))
    return output.getvalue()


def empty_tables():
    models = apps.get_app_config("mcp_oauth").get_models()
    return [model.__name__ for model in models if not model._base_manager.exists()]


def set_policy(client_id, **fields):
    Client.objects.filter(client_id=client_id).update(**fields)


def age_access_tokens(client_id, **span):
    age = timedelta(**span)
    tokens = Token.objects.filter(client_id=client_id, kind="access")
    tokens.update(created=F("created") - age, expires=F("expires") - age)


def change_password(username):
    user = User.objects.get(username=username)
    user.set_password(secrets.token_urlsafe())
    user.save()


def revoke_connections(**filters):
    from mcp_oauth import connections  # 0.1 has none.

    if "user" in filters:
        filters["user"] = User.objects.get(username=filters["user"])
    return connections.revoke_connections(**filters)


def dot_application(client_id, secret, redirect_uri):
    dot.Application.objects.create(
        client_id=client_id,
        client_secret=secret,
        client_type="confidential",
        authorization_grant_type="authorization-code",
        redirect_uris=redirect_uri,
    )


def dot_tokens(client_id, username, replacing=None):
    """A connection in django-oauth-toolkit's own tables, or the next answer of one."""
    tokens = {"access_token": secrets.token_urlsafe(), "refresh_token": secrets.token_urlsafe()}
    parent = replacing and dot.RefreshToken.objects.get(token=replacing["refresh_token"])
    if parent:
        parent.revoke()
    owners = {
        "application": dot.Application.objects.get(client_id=client_id),
        "user": User.objects.get(username=username),
    }
    expires = timezone.now() + timedelta(hours=1)
    access = dot.AccessToken(scope="read", expires=expires, source_refresh_token=parent, **owners)
    chain = parent.token_family if parent else uuid.uuid4()
    refresh = dot.RefreshToken(access_token=access, token_family=chain, **owners)
    for row, value in zip((access, refresh), tokens.values(), strict=True):
        dot.set_token_value(row, value)
        row.save()
    return tokens
