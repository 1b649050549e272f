"""Looking at what the site stored."""

import json
from io import StringIO

import jwt
from django.apps import apps
from django.core.management import call_command

from mcp_oauth.models import AuditEvent, Token
from mcp_oauth.storage.encryption import digest


def row_of(token):
    return Token.objects.get(token_checksum=digest(token))


def family_of(tokens):
    return row_of(tokens["refresh_token"]).family


def last_refusal():
    return AuditEvent.objects.filter(kind="refusal").order_by("created", "pk").last().reason


def claims_of(tokens):
    return jwt.decode(tokens["access_token"], options={"verify_signature": False})


def kid_of(tokens):
    return jwt.get_unverified_header(tokens["access_token"])["kid"]


def database_dump():
    return repr([list(model._base_manager.values()) for model in apps.get_models()])


def command(*words, **options):
    out = StringIO()
    call_command(*words, stdout=out, **options)
    return json.loads(out.getvalue()) if "--json" in words else out.getvalue()
