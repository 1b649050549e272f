"""From one of DOT's applications to one of our clients."""

from typing import Any

from django.contrib.auth.hashers import make_password
from django.utils import timezone
from oauth2_provider.settings import oauth2_settings
from oauthlib.common import Request

from mcp_oauth.models import Client, ImportedClient, atomic
from mcp_oauth.models.client import interactive_grants, is_password_hash
from mcp_oauth.storage import audit
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens.moving.plan import CutOff, Plan, Unfit


def client_for(application: Any, plan: Plan) -> Client:
    """The client that is to have its tokens. A new one is not saved yet."""
    if application is None:
        raise CutOff("It has been deleted in DOT. The client stays here until you remove it.")
    if not application.is_usable(Request(plan.resource.url)):
        raise CutOff("Its is_usable() refuses it.")
    client = Client.objects.filter(client_id=application.client_id).first()
    record = ImportedClient.objects.filter(client_id=application.client_id).first()
    if record and (client is None or client.pk != record.client_pk):
        raise Unfit("It was imported before, and has since been deleted here.")
    if client is None:
        return _copy(application, plan)
    # Only a document's URL proves that two clients with one id are the same.
    is_document = _source(application) == Client.RegistrationSource.CIMD
    if not (record or (is_document and client.is_document)):
        raise Unfit("Another client here has that id.")
    if client.disabled:
        raise Unfit("It is disabled here.")
    if not client.may_use(plan.resource):
        raise Unfit("It may not use that resource. Add the resource to the client in admin.")
    return client


def store(client: Client) -> None:
    now = timezone.now()
    with atomic():
        if client.pk is None:
            client.save(force_insert=True)
            reason, kind = "imported_from_dot", audit.Kind.REGISTRATION
            audit.record(kind, reason, client.name, client_id=client.client_id)
        # Or the reaper would take a self-registered client, and its tokens, for unused.
        Client.objects.filter(pk=client.pk, authorized_at=None).update(authorized_at=now)
        ImportedClient.objects.get_or_create(
            client_id=client.client_id, defaults={"client_pk": client.pk}
        )


def _source(application: Any) -> str:
    """Before 3.4, DOT has no way for a client to register itself."""
    return getattr(application, "registration_source", Client.RegistrationSource.MANUAL)


def _check_nothing_is_weakened(application: Any) -> None:
    """DOT gives every application a secret, even one that it never lets sign in with it."""
    method = getattr(application, "token_endpoint_auth_method", "")
    if method and method not in ("none", "client_secret_basic", "client_secret_post"):
        raise Unfit(f"Its way to authenticate, {method}, is not imported.")
    if getattr(application, "require_pushed_authorization_requests", False):
        raise Unfit("It must push its authorization requests, which this app does not support.")


def _copy(application: Any, plan: Plan) -> Client:
    _check_nothing_is_weakened(application)
    # DOT's `user` is the application's owner. Ours is whom its own tokens act for, so it is left.
    client = Client(
        client_id=application.client_id,
        name=printable(application.name),
        registration_source=_source(application),
        auth_method=Client.AuthMethod.NONE,
    )
    if client.registration_source not in Client.RegistrationSource.values:
        raise Unfit("Its registration source is unknown.")
    if client.is_operator_made:
        client.allowed_resources = [plan.resource.url]
    if client.is_document:
        client.cimd_expires_at = timezone.now()  # Stale, so that it is read again by our rules.
    if application.client_type != Client.CLIENT_PUBLIC:
        if client.is_document or not application.client_secret:
            raise Unfit("It is confidential, and has no secret that can be used.")
        client.auth_method = Client.AuthMethod.SECRET_BASIC
        client.client_secret = _hashed(application.client_secret)
    if application.allows_grant_type(Client.GRANT_AUTHORIZATION_CODE, Client.GRANT_OPENID_HYBRID):
        client.grant_types = interactive_grants()
        client.redirect_uris = " ".join(application.redirect_uris.split())
    elif application.allows_grant_type(Client.GRANT_CLIENT_CREDENTIALS):
        _make_service(client, application, plan)
    else:
        raise Unfit(f"Its grant, {application.authorization_grant_type}, is not imported.")
    return client


def _make_service(client: Client, application: Any, plan: Plan) -> None:
    if not client.is_operator_made:
        raise Unfit("A client that registered itself cannot have client credentials.")
    client.grant_types = ["client_credentials"]
    # No user is asked, so this limit is all that keeps it from scopes that DOT never gave it.
    available = oauth2_settings.SCOPES_BACKEND_CLASS().get_available_scopes(application=application)
    client.allowed_scopes = plan.translate(available)
    if not client.allowed_scopes:
        raise Unfit("The resource has none of the scopes that DOT offers it (see --map-scope).")


def _hashed(secret: str) -> str:
    """DOT tells the two forms apart in the same way."""
    return secret if is_password_hash(secret) else make_password(secret)
