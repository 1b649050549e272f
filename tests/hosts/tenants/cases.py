"""A token never acts as the person who has its user's key in another schema."""

import asyncio

import httpx2
import pytest
from django.conf import settings
from django.core.checks import run_checks
from django.db import connection
from django_tenants.utils import schema_context

from mcp_oauth.contrib.mcp import TokenVerifier, protect_asgi
from mcp_oauth.models import TokenFamily
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.testing import token_for
from tests.hosts.tenants.customers import NAMES, Customer, add_customer, manage, under
from tests.support.factories import UserFactory
from tests.support.http import ok
from tests.support.records import last_refusal

RED = "https://red.site.test/mcp"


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


@pytest.fixture
def issuers(site, configure):
    configure(ISSUER="https://{tenant}.site.test", SIGNING_ALGORITHM="EdDSA")


@pytest.fixture
def green(issuers, settings):
    """It was migrated before the app joined TENANT_APPS, so our migrations count as done."""
    apps = settings.TENANT_APPS
    settings.MIGRATION_MODULES = {**settings.MIGRATION_MODULES, "mcp_oauth": "mcp_oauth.migrations"}
    settings.TENANT_APPS = [each for each in apps if each != "mcp_oauth"]
    row = add_customer("green")
    settings.TENANT_APPS = apps
    yield Customer("green")
    connection.set_schema_to_public()
    row.delete(force_drop=True)


@under("all apart")
def test_a_schema_that_lacks_our_tables_is_refused_until_it_is_mended(green):
    assert errors() == {}
    connection.set_schema_to_public()
    token = token_for(UserFactory(pk=green.user.pk), resource=green.resource)
    assert green.site.call(token).status_code == 503
    assert last_refusal() == "users_elsewhere"

    manage("migrate_schemas --schema=green mcp_oauth zero --fake")
    manage("migrate_schemas --schema=green")
    assert not green.site.accepts(token)
    tokens = green.connect()
    assert ok(green.site.call(tokens))["user"] == green.username


@under("all apart", "tenants only")
def test_the_documented_settings_raise_no_doubt(issuers, plain_urls):
    assert run_checks(tags=["mcp_oauth"]) == []


@under("all apart", "tenants only")
def test_reaping_for_all_tenants(issuers, advance):
    customers = [Customer(name) for name in NAMES]
    for customer in customers:
        customer.connect()
    advance(days=400)
    tokens = [each.connect() for each in customers]
    option = "--no-public" if settings.LAYOUT == "tenants only" else ""
    manage(f"all_tenants_command reap_tokens {option}")
    for customer, own in zip(customers, tokens, strict=True):
        with customer.schema():
            assert TokenFamily.objects.count() == 1
        assert customer.site.accepts(own)


@under("all apart", "tenants only")
def test_a_new_password_in_the_public_schema_ends_nothing(issuers):
    red = Customer("red")
    tokens = red.connect()
    with schema_context("public"):
        namesake = UserFactory(pk=red.user.pk)
        namesake.set_password("another")
        namesake.save()
        assert namesake.check_password("another")
    assert red.site.accepts(tokens)


@under("all apart", "tenants only")
def test_nothing_is_served_beside_django(issuers, caplog):
    red = Customer("red")
    token = red.connect()["access_token"]

    guarded = protect_asgi(lambda *call: pytest.fail("The app was called."))

    async def ask():
        async with httpx2.AsyncClient(transport=httpx2.ASGITransport(guarded)) as http:
            return await http.post(
                f"{red.resource}/sdk", headers={"Authorization": f"Bearer {token}"}
            )

    answer = asyncio.run(ask())
    assert (answer.status_code, "no_schema_chosen" in caplog.text) == (503, True)
    with pytest.raises(Refusal) as refused:
        asyncio.run(TokenVerifier(red.resource).verify_token(token))
    assert refused.value.reason is Reason.NO_SCHEMA_CHOSEN


@under("all apart", "tenants only")
@pytest.mark.parametrize(
    ("host", "status"),
    [("site.test", 421), ("www.red.site.test", 421), ("nobody.site.test", 404)],
)
def test_a_host_that_is_no_customers(site, issuers, host, status):
    """django-tenants answers for the last, and takes the second for red's."""
    tokens = Customer("red").connect()
    answers = [
        site.call(tokens, f"https://{host}/mcp/echo"),
        site.http.post(
            f"https://{host}/oauth/token", data={"grant_type": "refresh_token", **tokens}
        ),
        site.http.get(f"https://{host}/oauth/authorize"),
    ]
    assert {each.status_code for each in answers} == {status}


@under("shared")
def test_shared_users_with_tokens_in_each_schema_are_warned_of(site, settings):
    def ids():
        return {each.id for each in run_checks(tags=["mcp_oauth"])}

    assert "mcp_oauth.W026" not in ids()
    settings.TENANT_APPS = [*settings.TENANT_APPS, "mcp_oauth"]
    assert "mcp_oauth.W026" in ids()


def choosing_red(get_response):
    def middleware(request):
        with schema_context("red"):
            return get_response(request)

    return middleware


@under("shared", "all apart")
def test_a_schema_that_is_chosen_after_the_guard(site, settings):
    settings.MIDDLEWARE = [*settings.MIDDLEWARE, f"{__name__}.choosing_red"]
    status = site.call(token_for(UserFactory())).status_code
    assert status == (200 if settings.LAYOUT == "shared" else 503)
