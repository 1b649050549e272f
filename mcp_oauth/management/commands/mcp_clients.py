from copy import deepcopy
from typing import Any

from django.contrib.auth.hashers import make_password
from django.core.management import CommandError
from django.db.models import Sum

from mcp_oauth.clients import operator
from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.management.base import Record, SubcommandsCommand, from_environment, user_named
from mcp_oauth.models import AuditEvent, Client, TokenFamily
from mcp_oauth.models.base import in_batches
from mcp_oauth.models.client import interactive_grants
from mcp_oauth.storage import audit
from mcp_oauth.tokens.removal import remove_client

_LOOPBACK = "http://localhost/callback http://127.0.0.1/callback"
# The grant that an option turns on, and then what comes with it.
_GRANTS = {
    "redirect_uri": interactive_grants(),
    "client_credentials": ["client_credentials"],
    "device": [DEVICE_CODE, "refresh_token"],
}


class Command(SubcommandsCommand):
    help = "Create, inspect and remove OAuth clients."

    def add_actions(self, add: Any) -> None:
        setup = add(self.do_setup).add_argument
        setup("--client-id", help="Default: a random one.")
        setup("--name")
        setup("--redirect-uri", action="append", help=f"Repeatable. Default: {_LOOPBACK}")
        setup("--public", action="store_true", help="No secret, for an app on a user's device.")
        setup("--jwks-uri", help="Authenticate by private_key_jwt with these keys.")
        setup("--secret-env", metavar="VARIABLE", help="Take the secret from there.")
        setup("--rotate-secret", action="store_true")
        setup("--client-credentials", action="store_true", help="Let it get tokens for itself.")
        setup("--device", action="store_true", help="Let it use the device grant.")
        setup("--user", help="Whom its own tokens act for.")
        setup("--introspect", action="store_true", help="Let it ask about its resources' tokens.")
        setup("--upstream-tokens", action="store_true", help="Let it fetch their upstream tokens.")
        setup("--resource", action="append", help="Repeatable. Limit it to this resource.")
        setup("--scope", action="append", help="Repeatable. Limit it to this scope.")
        add(self.do_list)
        for action in (add(self.do_status), add(self.do_remove)):
            action.add_argument("id", nargs="?", metavar="CLIENT_ID")
            action.add_argument("--client-id", help="The same, as an option.")

    def do_setup(self, client_id: str | None, **options: Any) -> Record:
        """Create a client, or change what is given of an existing one. A secret is shown once."""
        if client_id and not (client_id := client_id.strip()):  # As it is in every request.
            raise CommandError("A client ID needs more than blanks.")
        client = Client.objects.filter(client_id=client_id or "").first()
        stored = deepcopy(client)
        if client is None:
            client = Client(name="MCP client", **({"client_id": client_id} if client_id else {}))
            other_uses = ("client_credentials", "introspect", "upstream_tokens", "device")
            if any(options[name] for name in other_uses) and not options["redirect_uri"]:
                client.grant_types = []
            else:
                client.redirect_uris = _LOOPBACK
        elif not client.is_operator_made:
            raise CommandError("That client registered itself. Its policy is edited in admin.")
        _apply(client, options)
        operator.validate(client, stored)
        secret = operator.save(client, stored)
        return {**_describe(client), **({"client_secret": secret} if secret else {})}

    def do_list(self, **options: Any) -> list[Record]:
        """Show every client."""
        columns = ("client_id", "name", "source", "auth_method", "disabled", "last_used_at")
        described = map(_describe, in_batches(Client.objects.select_related("user")))
        return [{name: each[name] for name in columns} for each in described]

    def do_status(self, id: str | None, client_id: str | None, **options: Any) -> Record:
        """Show one client, or with none named, the whole site."""
        families = TokenFamily.objects.all()
        if not (id or client_id):
            last_reaping = audit.last_reaping()[0]
            return {
                "issuer": get_config().issuers.written,
                "resources": [each.url for each in get_config().resources],
                "clients": Client.objects.count(),
                "connections": families.live().count(),
                "last_reaping": last_reaping and last_reaping.created,
            }
        client = _named(id or client_id)
        refusals = AuditEvent.objects.filter(kind=audit.Kind.REFUSAL, client_id=client.client_id)
        last = refusals.order_by("-created").first()
        return {
            **_describe(client),
            "connections": families.filter(client=client).live().count(),
            "refusals": refusals.aggregate(total=Sum("count"))["total"] or 0,
            "last_refusal": last and f"{last.reason}: {last.summary} {last.advice}".strip(),
        }

    def do_remove(self, id: str | None, client_id: str | None, **options: Any) -> Record:
        """Delete a client and all of its tokens."""
        client = _named(id or client_id)
        remove_client(client, "a command")
        return {"removed": client.client_id}


def _apply(client: Client, options: dict[str, Any]) -> None:
    ways = [options["public"], options["jwks_uri"], options["secret_env"], options["rotate_secret"]]
    if sum(map(bool, ways)) > 1:
        raise CommandError("Give one of --public, --jwks-uri, --secret-env and --rotate-secret.")
    given = {
        "name": options["name"],
        "redirect_uris": " ".join(options["redirect_uri"] or ()),
        "jwks_uri": options["jwks_uri"],
        "allowed_resources": options["resource"],
        "allowed_scopes": options["scope"],
        "can_introspect": options["introspect"],
        "can_fetch_upstream_tokens": options["upstream_tokens"],
        "user": options["user"] and user_named(options["user"]),
    }
    for name, value in given.items():
        if value:
            setattr(client, name, value)
    for option, grants in _GRANTS.items():
        if options[option] and grants[0] not in client.grant_types:
            client.grant_types = list(dict.fromkeys([*client.grant_types, *grants]))
    if options["public"]:
        client.auth_method = Client.AuthMethod.NONE
    elif options["jwks_uri"]:
        client.auth_method = Client.AuthMethod.PRIVATE_KEY_JWT
    elif options["rotate_secret"] and not client.uses_secret:
        raise CommandError("That client has no secret to rotate.")
    elif any(ways):
        if not client.uses_secret:
            client.auth_method = Client.AuthMethod.SECRET_BASIC
        chosen = options["secret_env"] and from_environment(options["secret_env"])
        if chosen and len(chosen) < 8:
            raise CommandError("A secret needs 8 characters or more.")
        client.client_secret = make_password(chosen) if chosen else ""


def _named(client_id: str | None) -> Client:
    if not client_id:
        raise CommandError("Name a client. `mcp_clients list` shows their ids.")
    if client := Client.objects.filter(client_id=client_id.strip()).first():
        return client
    raise CommandError(f"There is no client {client_id!r}.")


def _describe(client: Client) -> Record:
    return {
        "client_id": client.client_id,
        "name": client.name,
        "source": str(client.registration_source),
        "auth_method": str(client.auth_method),
        "grant_types": client.grant_types,
        "redirect_uris": client.redirect_uris.split(),
        "resources": client.allowed_resources,
        "scopes": client.allowed_scopes,
        "user": client.user and client.user.get_username(),
        "can_introspect": client.can_introspect,
        "can_fetch_upstream_tokens": client.can_fetch_upstream_tokens,
        "disabled": client.disabled,
        "last_used_at": client.last_used_at,
    }
