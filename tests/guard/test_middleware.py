"""GuardMiddleware. What it does for each adapter is in the contract."""

from contextlib import nullcontext
from functools import cached_property, wraps

import pytest
from django.core.asgi import get_asgi_application
from django.core.checks import run_checks
from django.db import connection
from django.http import HttpResponse
from django.test.utils import CaptureQueriesContext
from django.urls import path
from django.utils.decorators import method_decorator
from django.views import View
from ninja import NinjaAPI
from rest_framework.authentication import SessionAuthentication
from rest_framework.decorators import api_view
from rest_framework.response import Response
from rest_framework.views import APIView

from mcp_oauth.contrib import ninja
from mcp_oauth.contrib.drf import BearerAuthentication
from mcp_oauth.guard import protect
from mcp_oauth.host.middleware import GUARD
from mcp_oauth.models import AuditEvent
from mcp_oauth.testing import token_for
from tests.guard import other_urls
from tests.guard.adapters import ask_asgi, headers_for, route
from tests.site import middleware
from tests.site.urls import async_echo, echo
from tests.support.http import ISSUER, error, ok

AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"
NOTING, CHOOSING, SIGNING_OUT = (
    f"tests.site.middleware.{name}"
    for name in ("noting_the_caller", "choosing_the_urlconf", "signing_out")
)
REMOTE_USER = "django.contrib.auth.middleware.RemoteUserMiddleware"
OTHER = {"X-Urlconf": "tests.guard.other_urls"}


@pytest.fixture
def stack(settings, monkeypatch):
    monkeypatch.setattr(middleware, "seen", [])

    def stack(*names):
        settings.MIDDLEWARE = ["django.contrib.sessions.middleware.SessionMiddleware", *names]

    stack(AUTHENTICATION, GUARD, NOTING)
    return stack


@pytest.fixture
def token(site, user, stack):
    return token_for(user)


def who(request):
    return HttpResponse(request.user.get_username() or "nobody")


class Who(APIView):
    permission_classes = []

    def get(self, request):
        return Response(request.user.get_username())

    post = get


def is_bypassed(response):
    last = AuditEvent.objects.order_by("created").last()
    return (*error(response), last.reason) == (
        503,
        "temporarily_unavailable",
        "middleware_bypassed",
    )


def test_a_token_opens_no_other_route_or_method(site, settings, token):
    class Mixed(View):
        get = staticmethod(who)

        @method_decorator(protect)
        def post(self, request):
            return who(request)

    api = NinjaAPI(urls_namespace="mixed")
    api.get("/mcp/ninja")(who)
    api.post("/mcp/ninja")(ninja.protect(lambda request: who(request)))
    route(settings, path("mcp/open", who), path("mcp/view", Mixed.as_view()), path("", api.urls))
    for url in ("/mcp/open", "/mcp/view", "/mcp/ninja"):
        assert site.http.get(url, headers=headers_for(token)).text == "nobody"
    assert site.call(token, "/nowhere").status_code == 404
    assert middleware.seen == [("", None)] * 4
    assert (
        {site.call(token, url).text for url in ("/mcp/view", "/mcp/ninja")}
        == {middleware.seen[-1][0]}
        != {""}
    )


@pytest.mark.parametrize("view", [echo, async_echo])
@pytest.mark.parametrize("later", [[], [NOTING]], ids=["async", "with sync middleware"])
def test_under_asgi_it_is_one_query(site, settings, stack, token, user, view, later):
    stack(AUTHENTICATION, GUARD, *later)
    route(settings, path("mcp", protect(view)))
    site.call(token, "/mcp")
    with pytest.MonkeyPatch.context() as patch, CaptureQueriesContext(connection) as queries:
        patch.setattr(connection, "close_if_unusable_or_obsolete", lambda: None)
        patch.setattr("django.core.handlers.asgi.ThreadSensitiveContext", nullcontext)
        response = ask_asgi(get_asgi_application(), headers=headers_for(token))
        assert (ok(response)["user"], len(queries)) == (user.username, 1)
        assert ask_asgi(get_asgi_application()).status_code == 401
    assert middleware.seen == [(user.username, ["read"])] * 2 * len(later)


def test_it_follows_the_urlconf_that_the_host_has_chosen(site, stack, token, user):
    stack(AUTHENTICATION, CHOOSING, GUARD, NOTING)
    assert site.call(token, "/mcp/echo", OTHER).text == "open to []"
    assert ok(site.call(token, "/mcp/only-here", OTHER))["user"] == user.username
    assert middleware.seen == [("", None), (user.username, ["read"])]


@pytest.mark.parametrize("url", ["/mcp/echo", "/mcp/only-here"])
def test_a_urlconf_that_is_chosen_too_late_is_refused(site, stack, token, url):
    stack(AUTHENTICATION, GUARD, CHOOSING)
    assert is_bypassed(site.call(token, url, OTHER))
    assert all(each.is_anonymous for each in other_urls.ran_as)


@pytest.mark.parametrize("order", [(AUTHENTICATION, GUARD, SIGNING_OUT), (GUARD, AUTHENTICATION)])
def test_a_user_that_was_replaced_is_refused(site, stack, token, order):
    stack(*order)
    assert is_bypassed(site.call(token))


def test_a_hidden_guard_is_refused_only_if_middleware_has_missed_it(site, settings, stack, token):
    route(settings, path("mcp", lambda request: protect(echo)(request)))
    assert is_bypassed(site.call(token, "/mcp"))
    stack(AUTHENTICATION, GUARD)
    assert site.accepts(token, "/mcp")


def test_beside_another_drf_class(site, settings, token, user, superuser):
    first = Who.as_view(authentication_classes=[BearerAuthentication, SessionAuthentication])
    last = Who.as_view(authentication_classes=[SessionAuthentication, BearerAuthentication])
    route(settings, path("mcp/first", first), path("mcp/last", last))
    assert ok(site.call(token, "/mcp/first")) == user.username
    for url in ("/mcp/first", "/mcp/last"):
        assert ok(site.browser(superuser).get(url)) == superuser.username
    assert middleware.seen == [(user.username, ["read"]), *[(superuser.username, None)] * 2]
    assert is_bypassed(site.call(token, "/mcp/last"))


def test_a_wrapper_cannot_serve_the_tokens_user_another_page(site, settings, token):
    guarded = protect(echo)
    route(settings, path("mcp", wraps(guarded)(lambda request: who(request))))
    assert is_bypassed(site.call(token, "/mcp"))


class ByMethod(Who):
    authentication_classes = [BearerAuthentication]

    def get_authenticators(self):
        is_call = self.request.method == "POST"
        return [BearerAuthentication() if is_call else SessionAuthentication()]


class Computed(BearerAuthentication):
    resource = property(lambda self: f"{ISSUER}/mcp")


class Overriding(BearerAuthentication):
    def authenticate(self, request):
        return super().authenticate(request)


class OnAMethod(Who):
    post = method_decorator(protect)(Who.get)


@pytest.mark.parametrize(
    "view",
    [
        ByMethod.as_view(),
        OnAMethod.as_view(),
        Who.as_view(authentication_classes=[Computed]),
        Who.as_view(authentication_classes=[Overriding]),
        api_view(["POST"])(protect(who)),
    ],
)
def test_nothing_is_guessed_of_a_drf_view(site, settings, stack, token, user, view):
    route(settings, path("mcp", view))
    assert is_bypassed(site.call(token, "/mcp"))
    assert middleware.seen == [("", None)]
    stack(AUTHENTICATION, GUARD)
    assert user.username in site.call(token, "/mcp").text


def test_what_can_be_told_of_a_class(site, settings, token, user):
    class Scoped(Who):
        authentication_classes = [BearerAuthentication]
        required_scopes = cached_property(lambda self: ["read"])

    class Reading(View):
        get = method_decorator(protect)(lambda self, request: who(request))

    route(settings, path("mcp/drf", Scoped.as_view()), path("mcp/view", Reading.as_view()))
    assert site.accepts(token, "/mcp/drf")
    assert site.http.head("/mcp/view", headers=headers_for(token)).status_code == 200


def test_a_site_token_before_another_class(site, settings, stack, user, configure):
    configure(SITE_TOKENS=lambda: (user, ["read"]))
    classes = [BearerAuthentication, SessionAuthentication]
    route(settings, path("mcp", Who.as_view(authentication_classes=classes)))
    assert ok(site.http.post("/mcp", headers={"Authorization": "Token theirs"})) == user.username
    assert middleware.seen == [(user.username, ["read"])]


def test_a_guard_inside_another_still_has_its_say(site, settings, token):
    route(settings, path("mcp", protect(protect(echo, scopes=["write"]))))
    assert site.call(token, "/mcp").status_code == 403


@pytest.mark.usefixtures("plain_urls")
@pytest.mark.parametrize(
    ("order", "expected"),
    [
        ((AUTHENTICATION, "django.contrib.messages.middleware.MessageMiddleware"), []),
        ((NOTING, AUTHENTICATION), []),
        ((AUTHENTICATION, GUARD, NOTING), []),
        ((AUTHENTICATION, NOTING), ["mcp_oauth.W023"]),
        ((AUTHENTICATION, NOTING, GUARD), ["mcp_oauth.W023"]),
        ((GUARD, AUTHENTICATION), ["mcp_oauth.W024"]),
        ((AUTHENTICATION, GUARD, REMOTE_USER), ["mcp_oauth.W024"]),
    ],
)
def test_the_checks(stack, order, expected):
    stack(*order)
    assert [each.id for each in run_checks(tags=["mcp_oauth"])] == expected
