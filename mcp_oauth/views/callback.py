"""Where an upstream provider sends the browser back to."""

from django.http import HttpRequest, HttpResponse
from django.views.decorators.csrf import csrf_exempt

from mcp_oauth import conf
from mcp_oauth.clients import redirects
from mcp_oauth.consent import device
from mcp_oauth.consent.provider import browser_of
from mcp_oauth.host import extras
from mcp_oauth.http import pages
from mcp_oauth.http.params import Params
from mcp_oauth.models.users import active_user
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


@pages.page
@csrf_exempt  # A POST changes nothing here.
def callback(request: HttpRequest, provider: str = "") -> HttpResponse:
    """`provider` is given on the route of a provider with OWN_CALLBACK."""
    if not conf.get_config().upstreams:
        raise Refusal(Reason.UPSTREAM_BAD_STATE)
    params, upstream = Params.from_browser(request), extras.upstream()
    state = params.get("state")
    answer = {name: params.get(name) for name in ("code", "error", "iss")}
    if request.method == "POST":
        # response_mode=form_post. Another site's POST brings no Lax cookie, but a GET will.
        sent = {name: value for name, value in {"state": state, **answer}.items() if value}
        url = redirects.with_params(upstream.callback_url(provider), sent)
        return HttpResponse(status=303, headers={"Location": url})
    visit = upstream.resume_visit(state, browser_of(request), answer["error"])
    back = (visit.asked.redirect_uri, visit.client_state)
    if visit.provider.sign_in:
        user = None
    elif visit.has_session:
        user = pages.user_of(request)
    else:  # The cookie has shown that this is the browser in which they consented.
        user = active_user(visit.user_id)
    try:
        code = upstream.finish_visit(visit, user, provider, **answer)
    except Refusal as refusal:
        refusal.about(visit.asked.client.client_id, user_id=user and user.pk)
        if refusal.reason in (Reason.UPSTREAM_BAD_STATE, Reason.UPSTREAM_STILL_ASKED):
            raise  # A repeat, which must not cancel what the first arrival began.
        if visit.asked.device:
            return device.refused(request, visit.asked, refusal)
        return pages.refuse_to_client(request, refusal, *back)
    if code:
        return pages.back_to_client(*back, code=code)
    return device.approved(request) if visit.asked.device else pages.show(request, "connected", {})
