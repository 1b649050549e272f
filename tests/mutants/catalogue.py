"""Reading entries/*.toml, and holding them against the source.

Each mutant replaces `old`, which must occur exactly once under mcp_oauth/, with `new`. `test` is
the node id, from tests/, that must then fail. Where the text occurs in several files, `file` is
the end of the path that is meant.

    python -m tests.mutants [WORD ...]   run all, or those with a WORD in their name
    python -m tests.mutants --check      only look for each text and test
"""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


class Stale(Exception):
    """The source has moved on since the mutant was written."""


@dataclass(frozen=True)
class Mutant:
    name: str
    old: str
    new: str
    test: str
    file: str = ""

    @property
    def node_id(self):
        return f"tests/{self.test}"

    def mutated(self):
        """The path of the file that has the text, from the root, and its new content."""
        found = [
            path
            for path, source in _sources().items()
            if path.as_posix().endswith(self.file)
            for _ in range(source.count(self.old))
        ]
        if len(found) != 1:
            where = ", ".join(map(str, found)) or self.file or "mcp_oauth"
            raise Stale(f"{self.old!r} is found {len(found)} times, not once, in {where}")
        return found[0], _sources()[found[0]].replace(self.old, self.new)

    def check(self):
        path, source = self.mutated()
        if path.suffix == ".py":
            compile(source, path, "exec")
        file, *_, function = self.node_id.partition("[")[0].split("::")
        tests = (ROOT / file).read_text() if (ROOT / file).is_file() else ""
        if not re.search(rf"\bdef {re.escape(function)}\(", tests):
            raise Stale(f"there is no {self.node_id}")


def load():
    paths = sorted(Path(__file__).with_name("entries").glob("*.toml"))
    entries = (each for path in paths for each in tomllib.loads(path.read_text()).items())
    return [Mutant(name, **entry) for name, entry in entries]


def problems(mutants):
    found = []
    for mutant in mutants:
        try:
            mutant.check()
        except (Stale, SyntaxError) as error:
            found.append(f"{mutant.name}: {error}")
    return found


@cache
def _sources():
    paths = sorted((ROOT / "mcp_oauth").rglob("*"))
    return {p.relative_to(ROOT): p.read_text() for p in paths if p.suffix in (".py", ".html")}
