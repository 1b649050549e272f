"""CAN_CONSENT: whether this session may grant access, wherever a person does so."""

from django.http import HttpRequest, HttpResponse

from mcp_oauth.conf import get_config
from mcp_oauth.host import hooks, sessions
from mcp_oauth.http import responses
from mcp_oauth.models import Client
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


def detour(
    request: HttpRequest, user: User, client: Client, resource_url: str
) -> HttpResponse | None:
    """None if it may, or the response to send instead. A plain no is raised."""
    hook = get_config().can_consent or sessions.can_consent
    verdict = hooks.call(hook, request=request, user=user, client=client, resource=resource_url)
    if verdict is True:
        return None
    refusal = Refusal(Reason.SESSION_NOT_TRUSTED, impersonation_in(request))
    refusal.about(client.client_id, user_id=user.pk)
    if not isinstance(verdict, HttpResponse):
        raise refusal
    responses.report(request, refusal)  # Or nobody could see why a sign-in goes round in circles.
    return verdict


def impersonation_in(request: HttpRequest) -> str:
    """For an event's detail."""
    name = sessions.impersonator_of(request)
    return f"Impersonated by {name}." if name else ""
