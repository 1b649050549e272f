from collections.abc import Iterator
from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from mcp_oauth.conf import get_config
from mcp_oauth.doctor import Finding, local, remote
from mcp_oauth.strings.text import printable


def _to_the_end(steps: Iterator[Finding]) -> Iterator[Finding]:
    try:
        yield from steps
    except Exception as error:  # The host's code runs here too, and may raise anything.
        remedy = "The later steps were not taken. Mend that error, and run the doctor again."
        yield Finding("FAIL", "Doctor", f"It was stopped by {error!r}", remedy)


class Command(BaseCommand):
    help = "Walk discovery and the way to the login, and say what to do about each failure."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("url", nargs="?", help="As typed into a client. Default: RESOURCES.")
        parser.add_argument("--ca-bundle", metavar="FILE", help="Trust these certificates.")

    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            return super().execute(*args, **options)
        except CommandError:
            raise
        except Exception as error:  # Such as from one of the host's checks, which run first.
            raise CommandError(f"The doctor cannot run: {printable(repr(error), 600)}") from error

    def handle(self, *args: Any, url: str | None, ca_bundle: str | None, **options: Any) -> None:
        if ca_bundle and not Path(ca_bundle).exists():
            raise CommandError(f"There is no file {ca_bundle!r}.")
        failures = self._report("This installation", local.examine(bool(url)))
        for each in [url] if url else [resource.url for resource in get_config().literals]:
            failures += self._report(each, remote.Walk(each, ca_bundle).run())
        if failures:
            raise CommandError(f"Steps that failed: {failures}.")

    def _report(self, title: str, steps: Iterator[Finding]) -> int:
        findings = list(_to_the_end(steps))
        styles = {"ok": self.style.SUCCESS, "warn": self.style.WARNING, "FAIL": self.style.ERROR}
        self.stdout.write(printable(title))
        for finding in findings:
            level = styles[finding.level](finding.level.ljust(4))
            self.stdout.write(f"  {level}  {finding.step}: {printable(finding.message, 600)}")
            if finding.remedy:
                self.stdout.write(f"        -> {printable(finding.remedy, 600)}")
        return sum(finding.level == "FAIL" for finding in findings)
