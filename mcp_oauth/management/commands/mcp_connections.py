from dataclasses import asdict
from typing import Any
from uuid import UUID

from django.core.management import CommandError

from mcp_oauth.connections import LARGEST_PAGE, Connection, list_connections
from mcp_oauth.management.base import Record, SubcommandsCommand, json_object, user_named
from mcp_oauth.models import Ending
from mcp_oauth.tokens.selection import Selection

_COLUMNS = ("id", "username", "client_name", "resource", "scopes", "status", "last_used_at")


class Command(SubcommandsCommand):
    help = "List and revoke connections and API keys."

    def add_actions(self, add: Any) -> None:
        for option in (add(self.do_list).add_argument, add(self.do_revoke).add_argument):
            option("--user", metavar="USERNAME")
            option("--client", metavar="CLIENT_ID")
            option("--resource", metavar="URL", help="A URL, or a pattern.")
            option("--context", type=json_object, metavar="JSON", help="A part of theirs.")
            option("--id", type=UUID, help="One connection's.")

    def do_list(self, **options: Any) -> list[Record]:
        """Show the live ones that match every option, newest first."""
        filters = _filters(options)
        page = list_connections(**filters, limit=LARGEST_PAGE)
        found = list(page)
        while page.next:
            found += (page := list_connections(**filters, limit=LARGEST_PAGE, after=page.next))
        return [_describe(each, in_full=options["json"]) for each in found]

    def do_revoke(self, **options: Any) -> Record:
        """End those that match every option."""
        if not (filters := _filters(options)):
            raise CommandError("Give --user, --client, --resource, --context or --id.")
        return {"revoked": Selection.of(**filters).revoke(Ending.OPERATOR, "By a command.")}


def _filters(options: dict[str, Any]) -> dict[str, Any]:
    names = ("user", "client", "resource", "context", "id")
    given = {name: options[name] for name in names if options[name] is not None}
    if empty := [name for name, value in given.items() if not value]:
        raise CommandError(f"--{empty[0]} is empty.")
    return given | ({"user": user_named(given["user"])} if "user" in given else {})


def _describe(connection: Connection, *, in_full: bool) -> Record:
    record = asdict(connection)
    if not isinstance(connection.user_id, int | None):  # A key may be of a type that JSON lacks.
        record["user_id"] = str(connection.user_id)
    return record if in_full else {name: record[name] for name in _COLUMNS}
