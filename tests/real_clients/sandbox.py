"""Where a client runs. Vendors' clients call home, so they get no network and no secrets."""

import fcntl
import os
import re
import signal
import socket
import struct
import subprocess
import termios
import threading
from contextlib import suppress

from tests.tooling.node import NODE

_ESCAPES = re.compile(r"\x1b\[[0-?]*[ -/]*[@-~]")


def require_loopback_alone():
    if others := [name for _, name in socket.if_nameindex() if name != "lo"]:
        raise RuntimeError(f"No client is started beside {others}. Run `make test-clients`.")


class Sandbox:
    """A scratch home and an environment made from nothing. Its browser only notes the URL."""

    def __init__(self, folder):
        self.home, self.programs, self._urls = folder / "home", [], folder / "urls"
        commands, temporary = folder / "bin", folder / "tmp"
        for path in (self.home / "work", commands, temporary):
            path.mkdir(parents=True)
        self._urls.touch()
        opener = commands / "xdg-open"
        opener.write_text(f'#!/bin/sh\nprintf "%s\\n" "$1" >> "{self._urls}"\n')
        opener.chmod(0o755)
        (commands / "node").symlink_to(NODE)
        self.env = {
            "HOME": str(self.home),
            "PATH": f"{commands}:/usr/bin:/bin",
            "TMPDIR": str(temporary),
            "XDG_RUNTIME_DIR": str(temporary),
            "BROWSER": str(opener),
            "LANG": "C.UTF-8",
            "TERM": "xterm",
            "NO_COLOR": "1",
        }

    @property
    def opened_urls(self):
        return self._urls.read_text().split("\n")[:-1]

    def write(self, name, text):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    def start(self, *command, terminal=False, piped=False):
        self.programs.append(Program(command, self.home / "work", self.env, terminal, piped))
        return self.programs[-1]

    def stop_all(self):
        while self.programs:
            self.programs.pop(0).close()


class Program:
    """A running client. With `terminal` or `piped` it can be typed at; else its input is empty."""

    def __init__(self, command, cwd, env, terminal, piped):
        require_loopback_alone()
        self.command, self._written = [str(word) for word in command], bytearray()
        if piped:
            self._ours, theirs = (end.detach() for end in socket.socketpair())
        else:
            self._ours, theirs = os.openpty() if terminal else os.pipe()
        if terminal:  # Wide, so that no phrase is wrapped.
            fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("HHHH", 60, 300, 0, 0))
        self._popen = subprocess.Popen(
            self.command,
            cwd=cwd,
            env=env,
            stdin=theirs if terminal or piped else subprocess.DEVNULL,
            stdout=theirs,
            stderr=theirs,
            start_new_session=True,
        )
        os.close(theirs)
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _read(self):
        with suppress(OSError):  # How a terminal reports its end.
            while chunk := os.read(self._ours, 65536):
                self._written += chunk

    @property
    def output(self):
        return _ESCAPES.sub("", bytes(self._written).decode(errors="replace"))

    @property
    def has_ended(self):
        return self._popen.poll() is not None

    def type(self, keys):
        os.write(self._ours, keys.encode())

    def kill(self):
        """End it with its children, and collect the rest of its output."""
        if self._reader.is_alive() or not self.has_ended:
            with suppress(ProcessLookupError):
                os.killpg(self._popen.pid, signal.SIGKILL)
        self._popen.wait()
        self._reader.join(5)

    def close(self):
        self.kill()
        os.close(self._ours)
        print("$", *self.command, f"\n{self.output[-2000:]}")  # pytest shows it on failure.
