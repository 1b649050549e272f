from typing import Any

from django.core.management import CommandError, CommandParser

from mcp_oauth.management import base
from mcp_oauth.storage import audit
from mcp_oauth.tokens import lost_answers, reaping

_LARGEST_BATCH = 10_000  # Well within every database's limit on parameters.


class Command(base.Command):
    help = "Delete expired codes and tokens, dead families, unused clients and old events."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--dry-run", action="store_true", help="Count, and delete nothing.")
        parser.add_argument(
            "--batch-size", type=int, default=5000, help="Rows in one transaction (default: 5000)."
        )

    def handle(self, *args: Any, **options: Any) -> None:
        if options["batch_size"] < 1:
            raise CommandError("--batch-size must be 1 or more.")
        batch_size = min(options["batch_size"], _LARGEST_BATCH)
        is_loud, total = options["verbosity"] > 0, 0
        if not options["dry_run"]:
            lost_answers.note_uses_before_reaping()
        for heap in reaping.heaps():
            if options["dry_run"]:
                verb, count = "Would delete", heap.rows.count()
            else:
                verb, count = "Deleted", self._reap(heap, batch_size, is_loud)
            total += count
            if is_loud:
                self.stdout.write(f"{verb} {count} {heap.label}".ljust(self._progress_width))
        if not options["dry_run"]:
            audit.record(audit.Kind.REAPING, "reaped", f"Rows deleted: {total}.")

    @property
    def _progress_width(self) -> int:
        return 50 if self.stdout.isatty() else 0

    def _reap(self, heap: reaping.Heap, batch_size: int, is_loud: bool) -> int:
        count = 0
        for deleted in reaping.reap(heap, batch_size):
            count += deleted
            if is_loud and self.stdout.isatty():
                self.stdout.write(f"Deleting {heap.label}: {count}", ending="\r")
                self.stdout.flush()
        return count
