from pathlib import Path
from typing import Any

from django.core.management import BaseCommand, CommandError, CommandParser

from mcp_oauth.conf import get_config
from mcp_oauth.doctor import Finding, local, remote
from mcp_oauth.strings.text import printable


class Command(BaseCommand):
    help = "Walk discovery as a client would, and say what to do about each step that fails."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("url", nargs="?", help="As typed into a client. Default: RESOURCES.")
        parser.add_argument("--ca-bundle", metavar="FILE", help="Trust these certificates.")

    def handle(self, *args: Any, url: str | None, ca_bundle: str | None, **options: Any) -> None:
        if ca_bundle and not Path(ca_bundle).exists():
            raise CommandError(f"There is no file {ca_bundle!r}.")
        failures = self._report("This installation", list(local.examine(bool(url))))
        for each in [url] if url else [resource.url for resource in get_config().literals]:
            failures += self._report(each, list(remote.Walk(each, ca_bundle).run()))
        if failures:
            raise CommandError(f"Steps that failed: {failures}.")

    def _report(self, title: str, findings: list[Finding]) -> int:
        styles = {"ok": self.style.SUCCESS, "warn": self.style.WARNING, "FAIL": self.style.ERROR}
        self.stdout.write(printable(title))
        for finding in findings:
            level = styles[finding.level](finding.level.ljust(4))
            self.stdout.write(f"  {level}  {finding.step}: {printable(finding.message, 600)}")
            if finding.remedy:
                self.stdout.write(f"        -> {printable(finding.remedy, 600)}")
        return sum(finding.level == "FAIL" for finding in findings)
