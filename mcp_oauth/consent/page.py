"""The consent page: the service's front end in HTML."""

from django.http import HttpRequest, HttpResponse

from mcp_oauth.clients import redirects
from mcp_oauth.conf import Resource, get_config
from mcp_oauth.consent import device, handle, outcome, provider, service, session
from mcp_oauth.consent.question import Question
from mcp_oauth.http import pages
from mcp_oauth.models.users import User
from mcp_oauth.tokens.authorization import Authorization
from mcp_oauth.tokens.grants import device_code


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
    browser = provider.mark_for(request)
    url = outcome.carry_out(request, result, user, state, browser)
    if asked.resource.upstream:
        return provider.redirect_marked(url, browser)
    return pages.redirect(url) if url else device.approved(request)


def is_the_sites(resource: Resource) -> bool:
    """Where the provider is the login, the site's page would have nobody to sign in."""
    return bool(get_config().consent_url) and not resource.provider_is_the_login


def to_the_sites(
    request: HttpRequest, resource: Resource, params: list[tuple[str, str]], user_code: str = ""
) -> HttpResponse:
    browser = provider.mark_for(request) if resource.upstream else ""
    url = handle.page_for(handle.Handle(params, browser, user_code).seal())
    if browser:  # Now, since the site's page may call the API from another origin.
        return provider.redirect_marked(url, browser, handle.LIFETIME_SECONDS)
    return pages.redirect(url)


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
