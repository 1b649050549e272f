"""The consent page: the service's front end in HTML."""

from django.http import HttpRequest, HttpResponse

from mcp_oauth.clients import redirects
from mcp_oauth.consent import device, service, session
from mcp_oauth.consent.provider import go_to_provider
from mcp_oauth.consent.question import Question
from mcp_oauth.http import pages
from mcp_oauth.models.users import User
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code
from mcp_oauth.tokens.grants.authorization_code import issue_code


def respond(
    request: HttpRequest, asked: Authorization, user: User | None, state: str | None = None
) -> HttpResponse:
    """The page that asks, or what follows from its answer."""
    if user and "mcp_switch_account" in request.POST:
        return pages.to_new_login(request)
    if user and (elsewhere := session.detour(request, user, asked.client, asked.resource.url)):
        return elsewhere
    answer = _answer_in(request)
    result = service.decide(asked, user, answer) if answer else service.ask(asked, user)
    if isinstance(result, Question):
        return _page(request, result)
    result = result.permitting(remark=session.impersonation_in(request) if user else "")
    if asked.resource.upstream or user is None:
        return go_to_provider(request, result, state, user)
    if asked.device:
        device_code.approve(result, user)
        return device.approved(request)
    return pages.back_to_client(asked.redirect_uri, state, code=issue_code(result, user))


def _answer_in(request: HttpRequest) -> service.Answer | None:
    """From the form alone: a link that carried "allow" in its query must decide nothing."""
    if "deny" in request.POST:
        return service.Answer(allow=False)
    if "allow" not in request.POST:
        return None
    ticked = request.POST.getlist("grant")
    # A browser says nothing of unticked boxes, so the button says that there were boxes.
    had_boxes = ticked or request.POST["allow"] == "ticked"
    return service.Answer(allow=True, scopes=ticked if had_boxes else None, form=request.POST)


def _page(request: HttpRequest, question: Question) -> HttpResponse:
    asked, here = question.asked, request.get_full_path()
    if asked.device:
        user_code = device_code.as_shown(request.GET.get("user_code", ""))
        own = {"user_code": user_code, "action": here}
        # A template of its own, so that a host's consent.html cannot leave the warning out.
        return pages.show(request, "device_consent", question.details() | own)
    # It names the redirect outright, so that a document that changes cannot move it.
    action = redirects.with_params(here, {"redirect_uri": asked.redirect_uri})
    return pages.show(request, "consent", question.details() | {"action": action})
