"""The examinations behind `manage.py mcp_doctor`."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    level: Literal["ok", "warn", "FAIL"]
    step: str
    message: str
    remedy: str = ""
