"""What is Ninja's own."""

import pytest
from django.contrib.auth.decorators import login_not_required
from django.core.checks import run_checks
from django.core.exceptions import ImproperlyConfigured
from django.urls import path
from django.views.decorators.csrf import csrf_exempt
from ninja import NinjaAPI, Schema

from mcp_oauth.contrib import ninja
from mcp_oauth.host.middleware import GUARD
from mcp_oauth.testing import token_for
from tests.guard.adapters import route
from tests.support.http import ok


class Message(Schema):
    text: str


def secret(request):
    pytest.fail("An anonymous caller was served.")


async def async_secret(request):
    secret(request)


def without_wraps(view):
    async def awaiting(request):
        return await view(request)

    return awaiting if view.__name__ == "async_secret" else lambda request: view(request)


@pytest.mark.parametrize("view", [secret, async_secret])
@pytest.mark.parametrize("is_operation", [True, False])
def test_it_fails_closed_where_ninja_never_sees_it(site, settings, view, is_operation):
    api, guarded = NinjaAPI(urls_namespace="closed"), ninja.protect(view)
    api.post("/mcp")(without_wraps(guarded))
    route(settings, path("", api.urls) if is_operation else path("mcp", csrf_exempt(guarded)))
    with pytest.raises(ImproperlyConfigured, match="wraps"):
        site.http.post("/mcp")


def test_string_annotations_are_read_in_the_views_module(site, settings, user):
    api = NinjaAPI(urls_namespace="annotated")

    @api.post("/mcp")
    @ninja.protect
    def view(request, message: "Message"):
        return message.text

    route(settings, path("", api.urls))
    assert ok(site.call(token_for(user), "/mcp", json={"text": "hi"})) == "hi"


def test_login_required_middleware_is_named_and_the_manuals_remedy_works(site, settings, user):
    def outcome():
        found = [each.id for each in run_checks(tags=["mcp_oauth"])]
        return "mcp_oauth.W022" in found, site.call(token_for(user), "/mcp").status_code

    required = "django.contrib.auth.middleware.LoginRequiredMiddleware"
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, required]
    api = NinjaAPI(urls_namespace="required")
    api.post("/mcp", url_name="mcp")(ninja.protect(lambda request: {}))
    route(settings, api_urls := path("", api.urls))
    assert outcome() == (False, 200)
    settings.MIDDLEWARE = [each for each in settings.MIDDLEWARE if each != GUARD]
    assert outcome() == (True, 302)
    for each in api_urls.url_patterns:
        if each.name == "mcp":
            login_not_required(each.callback)
    assert outcome() == (False, 200)
