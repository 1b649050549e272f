from datetime import timedelta
from typing import Any
from uuid import UUID

from django.core.management import CommandError
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.management.base import (
    Record,
    SubcommandsCommand,
    from_environment,
    json_object,
    user_named,
)
from mcp_oauth.models import Ending, TokenFamily
from mcp_oauth.tokens.grants.api_key import create_api_key
from mcp_oauth.tokens.revocation import revoke_family

_KEYS = TokenFamily.objects.filter(grant=TokenFamily.Grant.API_KEY).select_related("user")


class Command(SubcommandsCommand):
    help = "Create, import, list and revoke static API keys."

    def add_actions(self, add: Any) -> None:
        create = add(self.do_create).add_argument
        create("--name", required=True)
        create("--user", required=True, help="Whom the key acts for.")
        create("--resource", help="Default: the first of RESOURCES.")
        create("--scope", action="append", help="Repeatable. Default: DEFAULT_SCOPES.")
        create("--context", type=json_object, metavar="JSON", help="An object, for request.auth.")
        create("--days", type=float, help="How long it lasts. Default: until it is revoked.")
        create("--from-env", metavar="VARIABLE", help="Import the key that is in this variable.")
        add(self.do_list)
        add(self.do_revoke).add_argument("id", type=UUID)

    def do_create(self, days: float | None, from_env: str | None, **options: Any) -> Record:
        """Make a key and show it once, or import an existing one."""
        config = get_config()
        url = options["resource"]
        resource = config.resource(url) if url else config.default_resource
        if resource is None and not url:
            raise CommandError("Give --resource, with one customer's URL.")
        if resource is None:
            raise CommandError(f"{url!r} is not one of RESOURCES, or of a pattern's URLs.")
        if days is not None and not 0 < days <= 36500:
            raise CommandError("--days must be above 0 and at most 36500.")
        key = create_api_key(
            name=options["name"],
            user=user_named(options["user"]),
            resource=resource,
            scopes=options["scope"] or (),
            expires=timezone.now() + timedelta(days=days) if days else None,
            context=options["context"],
            existing=None if from_env is None else from_environment(from_env),
        )
        return {**_describe(key.row.family), **({} if from_env else {"key": key.value})}

    def do_list(self, **options: Any) -> list[Record]:
        """Show every key, without its value."""
        return [_describe(family) for family in _KEYS.order_by("created")]

    def do_revoke(self, id: UUID, **options: Any) -> Record:
        """End a key."""
        if not _KEYS.filter(pk=id).exists():
            raise CommandError(f"There is no API key {id}.")
        revoke_family(id, Ending.OPERATOR, "By a command.")
        return _describe(_KEYS.get(pk=id))


def _describe(family: TokenFamily) -> Record:
    return {
        "id": family.pk,
        "name": family.name,
        "user": family.user and family.user.get_username(),
        "resource": family.resource,
        "scopes": family.scopes,
        "context": family.context or {},
        "status": family.status.value,
        "expires_at": family.expires_at,
        "last_used_at": family.last_used_at,
    }
