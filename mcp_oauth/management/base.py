"""What the commands with subcommands have in common."""

import json
import os
from argparse import SUPPRESS
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from django import db
from django.core.exceptions import ObjectDoesNotExist, ValidationError
from django.core.management import BaseCommand, CommandError, CommandParser
from django.core.serializers.json import DjangoJSONEncoder

from mcp_oauth.models.base import primary_users
from mcp_oauth.models.failures import diagnose
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import conceals
from mcp_oauth.strings.text import printable

Record = Mapping[str, Any]


class Command(BaseCommand):
    @conceals
    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            return super().execute(*args, **options)
        except Refusal as refusal:
            raise CommandError(str(refusal)) from None
        except db.Error as error:
            reason, advice = diagnose(error)
            if reason is Reason.DATABASE_NOT_MIGRATED:
                raise CommandError(f"{reason.summary} {advice}") from error
            raise


class SubcommandsCommand(Command):
    """Each action is a method that returns a record or a list of them, printed as text or JSON."""

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--json", action="store_true", help="Print JSON.")
        actions = parser.add_subparsers(dest="action", required=True)

        def add(method: Callable[..., Any]) -> CommandParser:
            name = method.__name__.removeprefix("do_")
            action = actions.add_parser(name, help=method.__doc__, description=method.__doc__)
            action.add_argument("--json", action="store_true", default=SUPPRESS, help="Print JSON.")
            for option in ("--settings", "--pythonpath"):  # manage.py has acted on them already.
                action.add_argument(option, default=SUPPRESS, help=SUPPRESS)
            action.add_argument("-v", "--verbosity", type=int, default=SUPPRESS, help=SUPPRESS)
            return action

        self.add_actions(add)

    def add_actions(self, add: Callable[[Callable[..., Any]], CommandParser]) -> None:
        raise NotImplementedError

    def handle(self, *args: Any, **options: Any) -> None:
        if not all(text.isprintable() for text in _strings(options.values())):
            raise CommandError("An argument holds a control character or is not valid text.")
        try:
            result = getattr(self, f"do_{options['action']}")(**options)
        except ValidationError as error:
            raise CommandError(" ".join(error.messages)) from None
        if options["json"]:
            self.stdout.write(json.dumps(result, cls=DjangoJSONEncoder, indent=2))
        elif isinstance(result, Mapping):
            self._print([name, value] for name, value in result.items())
        else:
            self._print(
                [list(result[0]), *(row.values() for row in result)] if result else [["None."]]
            )

    def _print(self, rows: Iterable[Iterable[Any]]) -> None:
        cells = [[_cell(value) for value in row] for row in rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        for row in cells:
            self.stdout.write("  ".join(map(str.ljust, row, widths)).rstrip())


def user_named(name: str) -> Any:
    try:
        return primary_users().get_by_natural_key(name)
    except ObjectDoesNotExist:
        raise CommandError(f"There is no user {name!r}.") from None


def json_object(text: str) -> dict[str, Any]:
    """For an option's `type`."""
    with suppress(RecursionError):
        if isinstance(parsed := json.loads(text), dict):
            return parsed
    raise ValueError(text)


def from_environment(variable: str) -> str:
    """Secrets come this way, since a command line shows in `ps` and in the shell's history."""
    value = os.environ.get(variable, "").strip()
    if not (value and value.isprintable()):
        raise CommandError(
            f"The environment variable {variable!r} is not set, or is not plain text."
        )
    return value


def _strings(values: Iterable[Any]) -> list[str]:
    flat = (each for value in values for each in (value if isinstance(value, list) else [value]))
    return [each for each in flat if isinstance(each, str)]


def _cell(value: Any) -> str:
    if isinstance(value, datetime):
        return value.isoformat(" ", "seconds")
    text = " ".join(value) if isinstance(value, list) else value
    return "-" if text in (None, "") else printable(text, 2000)
