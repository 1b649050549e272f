"""What was granted, as one record. A device code, a visit, a code and a family all carry it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, Self


@dataclass(frozen=True)
class FirstRequest:
    """Clients repeat their first request at each refresh, whatever has changed since."""

    asked: list[str]
    offered: list[str]  # What it could have asked for then.
    by_origin: bool = False  # Whether it named the resource by its origin alone.


@dataclass(frozen=True)
class Permit:
    resource: str
    scopes: list[str]
    context: dict[str, Any] | None = None
    first_request: FirstRequest | None = None
    # The context as pairs of a label and a value, in the words that the user saw.
    choices: Sequence[Sequence[str]] = ()
    given_at: datetime | None = None
    remark: str = ""  # For the consent's event, such as who was impersonating the user.
    redirect_uri: str = ""  # Where the code went. Stored format 2 kept none.

    @classmethod
    def from_columns(
        cls,
        resource: str,
        scope: str,
        context: dict[str, Any] | None,
        first_request: dict[str, Any] | None,
    ) -> Self:
        notes = first_request or {}
        if "asked" not in notes:  # Format 1 kept none, and nobody is asked for some grants.
            return cls(resource, scope.split(), context)
        return cls(
            resource,
            scope.split(),
            context,
            FirstRequest(notes["asked"], notes["offered"], notes.get("by_origin", False)),
            notes.get("choices", ()),
            datetime.fromisoformat(notes["given_at"]) if notes.get("given_at") else None,
            notes.get("remark", ""),
            notes.get("redirect_uri", ""),
        )

    def as_columns(self) -> dict[str, Any]:
        """Their names and shapes are a stored format, which earlier releases read too."""
        notes = self.first_request and {
            **asdict(self.first_request),
            "choices": self.choices,
            "given_at": self.given_at and self.given_at.isoformat(),
            "remark": self.remark,
            "redirect_uri": self.redirect_uri,
        }
        return {
            "resource": self.resource,
            "scope": " ".join(self.scopes),
            "context": self.context,
            "first_request": notes,
        }
