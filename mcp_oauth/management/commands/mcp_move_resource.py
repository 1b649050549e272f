from typing import Any

from django.core.management import CommandError, CommandParser

from mcp_oauth.conf import get_config
from mcp_oauth.management import base
from mcp_oauth.resources.address import PLACEHOLDER, Address
from mcp_oauth.tokens.moving.relocating import moves_between


class Command(base.Command):
    help = "Move every connection to a resource over to its new URL."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("old", metavar="OLD", help="It need not be in RESOURCES any more.")
        parser.add_argument("new", metavar="NEW", help="One of RESOURCES.")
        parser.add_argument("--dry-run", action="store_true", help="Count, and change nothing.")
        parser.add_argument("--rename", action="store_true", help="Let a customer's name change.")

    def handle(self, *args: Any, old: str, new: str, **options: Any) -> None:
        if (address := Address.of(old)) is None:
            raise CommandError(f"{old!r} is not a resource's URL.")
        source, target = map(get_config().resource_or_pattern, (old, new))
        if target is None:
            raise CommandError(f"{new!r} is not one of RESOURCES.")
        if address == target.address:
            raise CommandError("OLD and NEW are the same URL.")
        if sorted(PLACEHOLDER.findall(old)) != sorted(target.placeholders):
            raise CommandError("OLD and NEW do not have the same placeholders.")
        if source and source.upstream != target.upstream:
            raise CommandError("The two resources do not have the same UPSTREAM.")
        if source and source.params and source.params != target.params and not options["rename"]:
            raise CommandError("That gives one customer's users another's URL. Pass --rename.")
        for move in moves_between(old, target):
            verb, counts = (
                ("Would move", move.count()) if options["dry_run"] else ("Moved", move.run())
            )
            if options["verbosity"] > 0:
                self.stdout.write(
                    f"{verb} to {move.new.url}: {counts.families} families, {counts.tokens} "
                    f"tokens, {counts.codes} pending codes and the limits of "
                    f"{counts.clients} clients."
                )
