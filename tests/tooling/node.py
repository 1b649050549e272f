"""Running the programs in tests/node, with the test as their user."""

import re
import subprocess
import threading
from contextlib import contextmanager

from tests.support.servers import ROOT, clean_environment

FOLDER = ROOT / "tests/node"
NODE = FOLDER / "node_modules/.bin/node"


@contextmanager
def node(*arguments, **environment):
    process = subprocess.Popen(
        [NODE, *map(str, arguments)],
        cwd=FOLDER,
        env=clean_environment(NO_COLOR="1", **environment),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    watchdog = threading.Timer(90, process.kill)
    watchdog.start()
    with process:
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def lines_of(process, demo):
    """The program's output. Each authorization URL in it is approved as it appears."""
    for line in process.stdout:
        print(line, end="")
        if match := re.fullmatch(r"(?:Visit )?(http\S+/oauth/authorize\?\S+)\n", line):
            demo.admin.get(demo.approve(match[1]))
        yield line


def run(demo, *arguments):
    with node(*arguments) as process:
        lines = list(lines_of(process, demo))
        assert process.wait() == 0
        return lines
