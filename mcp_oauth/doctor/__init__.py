"""The examinations behind `manage.py mcp_doctor`."""

from dataclasses import dataclass
from typing import Literal

Level = Literal["ok", "warn", "FAIL"]


@dataclass(frozen=True)
class Finding:
    level: Level
    step: str
    message: str
    remedy: str = ""


class Stop(Exception):
    """A finding that leaves the later steps nothing to go on."""

    def __init__(self, step: str, message: str, remedy: str, level: Level = "FAIL") -> None:
        self.finding = Finding(level, step, message, remedy)
