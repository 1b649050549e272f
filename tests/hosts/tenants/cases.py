"""A token never acts as the person who has its user's key in another schema."""

import pytest
from django.conf import settings
from django.core.checks import run_checks
from django.db import connection
from django_tenants.utils import schema_context

from mcp_oauth.testing import token_for
from tests.hosts.tenants.conftest import add_customer
from tests.support.factories import UserFactory
from tests.support.http import ok
from tests.support.records import last_refusal

RED = "https://red.site.test/mcp"


def under(layout):
    return pytest.mark.skipif(layout != settings.LAYOUT, reason=f"for the layout {layout!r}")


def errors():
    return {each.id: each.hint for each in run_checks(tags=["mcp_oauth"]) if each.is_serious()}


@pytest.fixture
def public_user(site, configure):
    configure(RESOURCES=["https://{customer}.site.test/mcp"])
    return UserFactory()


@under("shared")
def test_one_user_table_works(site, app, public_user):
    assert errors() == {}
    tokens = app.connect(public_user, resource=RED)
    assert ok(site.call(tokens, f"{RED}/echo"))["user"] == public_user.username


@under("users apart")
def test_shared_tokens_for_users_in_each_schema_are_refused(site, app, public_user):
    assert "TENANT_APPS" in errors()["mcp_oauth.E008"]
    tokens = app.connect(public_user, resource=RED)
    with schema_context("red"):
        namesake = UserFactory(pk=public_user.pk, is_superuser=True)
        browser = site.browser(namesake)
    assert site.call(tokens, f"{RED}/echo").status_code == 503
    assert last_refusal() == "users_elsewhere"
    page = browser.get(f"https://red.site.test{app.authorize_url(resource=RED)}")
    assert (page.status_code, "users_elsewhere" in page.text) == (503, True)
    refresh = {"grant_type": "refresh_token", "client_id": app.client_id, **tokens}
    assert site.http.post("https://red.site.test/oauth/token", data=refresh).status_code == 503


@under("all apart")
def test_a_schema_that_lacks_our_tables_is_refused(site, public_user):
    """As after the app was added to TENANT_APPS, when its migrations count as done already."""
    assert errors() == {}
    add_customer("green")
    token = token_for(public_user, resource="https://green.site.test/mcp")
    with schema_context("green"), connection.cursor() as cursor:
        UserFactory(pk=public_user.pk, is_superuser=True)
        for table in connection.introspection.table_names():
            if table.startswith("mcp_oauth_"):
                cursor.execute(f"DROP TABLE green.{table} CASCADE")
    assert site.call(token, "https://green.site.test/mcp/echo").status_code == 503
    assert last_refusal() == "users_elsewhere"


def choosing_red(get_response):
    def middleware(request):
        with schema_context("red"):
            return get_response(request)

    return middleware


@pytest.mark.skipif(settings.LAYOUT == "users apart", reason="It serves nobody.")
def test_a_schema_that_is_chosen_after_the_guard(site, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.choosing_red"]
    status = site.call(token_for(UserFactory())).status_code
    assert status == (200 if settings.LAYOUT == "shared" else 503)
