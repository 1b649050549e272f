"""What GuardMiddleware leaves on a request for the view's own guard."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from django.http import HttpRequest

from mcp_oauth.host import tenancy
from mcp_oauth.host.tenancy import Home
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

if TYPE_CHECKING:
    from mcp_oauth.guard.core import Admission

_KEY = "_mcp_oauth_foresight"


@dataclass(frozen=True)
class Foresight:
    admission: "Admission | None" = None  # None if it saw no guard on the route.
    is_needed: bool = False  # Whether the host has middleware of its own after it.

    def leave_on(self, request: HttpRequest) -> None:
        attributes_of(request)[_KEY] = self

    @staticmethod
    def of(request: HttpRequest) -> "Foresight | None":
        return attributes_of(request).get(_KEY)

    @staticmethod
    def take_from(request: HttpRequest) -> "Foresight":
        """Only once, so that a guard which a tool reaches later looks at the token again."""
        taken: Foresight = attributes_of(request).pop(_KEY, Foresight())
        return taken

    def require_caller_was_seen(self, request: HttpRequest) -> None:
        """Or the host's middleware has set the request up for somebody else, or for nobody."""
        if self.admission is None:
            if self.is_needed:
                detail = "GuardMiddleware saw no guard on this route."
                raise Refusal(Reason.MIDDLEWARE_BYPASSED, detail)
            return
        access = self.admission.access
        if getattr(request.user, "pk", None) != (access.user.pk if access else None):
            raise Refusal(Reason.MIDDLEWARE_BYPASSED, "Later middleware replaced request.user.")
        if not self.admission.home.has_the_users_of(Home.current()):
            detail = "Later middleware chose another schema or database."
            raise Refusal(Reason.MIDDLEWARE_BYPASSED, detail)
        tenancy.require_own_users()


def attributes_of(request: HttpRequest) -> dict[str, Any]:
    """Of Django's own request, which DRF's wraps."""
    return vars(getattr(request, "_request", request))
