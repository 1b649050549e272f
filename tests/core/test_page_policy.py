"""The pages' Content-Security-Policy, behind middleware that has its own ideas."""

import re

import pytest
from asgiref.sync import async_to_sync
from django.core.handlers.asgi import ASGIHandler
from httpx2 import ASGITransport, AsyncClient

from tests.support.hosting import MERGING_POLICY
from tests.support.http import ISSUER

HEADER = "Content-Security-Policy"
LIMITS = "base-uri 'none'; frame-ancestors 'none'"
OURS = "default-src 'self'; style-src 'self' 'nonce-N'"


def replacing(get_response):
    def middleware(request):
        response = get_response(request)
        del response[HEADER]
        if policy := request.headers["X-Policy"]:
            response[HEADER.lower()] = policy
        return response

    return middleware


def policy_of(page):
    nonce = re.search(r'<style nonce="(.+?)"', page.text)[1]
    return page.headers[HEADER].replace(nonce, "N")


def test_with_no_such_middleware(app, user):
    assert policy_of(app.visit(user)) == f"{OURS}; {LIMITS}"


def test_a_middleware_that_parses_and_merges(app, user, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, MERGING_POLICY]
    merged = "default-src https://cdn.test 'self'; style-src 'self' 'nonce-N'"
    assert policy_of(app.visit(user)) == f"{merged}, {LIMITS}"
    assert "form-action 'self'" in app.site.http.get("/accounts/login/").headers[HEADER]


@pytest.mark.parametrize(
    ("theirs", "sent"),
    [
        ("", f"{OURS}; {LIMITS}"),
        ("Form-Action 'self'", f"{OURS}; {LIMITS}"),
        ("img-src a.test/form-action;form-action *", f"img-src a.test/form-action, {LIMITS}"),
        ("img-src *,form-action *; font-src *", f"img-src *, font-src *, {LIMITS}"),
        ("frame-ancestors *", f"frame-ancestors *, {LIMITS}"),
    ],
)
def test_a_middleware_that_replaces_or_removes(app, user, settings, theirs, sent):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.replacing"]
    page = app.site.browser(user).get(app.authorize_url(), headers={"X-Policy": theirs})
    assert policy_of(page) == sent


@pytest.mark.django_db(transaction=True)
def test_under_asgi():
    async def visit():
        async with AsyncClient(transport=ASGITransport(ASGIHandler())) as browser:
            return await browser.get(f"{ISSUER}/oauth/authorize")

    assert policy_of(async_to_sync(visit)()) == f"{OURS}; {LIMITS}"
