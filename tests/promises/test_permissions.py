"""The table of permissions in docs/records.md."""

import pytest
from django.contrib.auth.models import Permission

from mcp_oauth.models import AuditEvent, Client, SigningKey
from tests.console.conftest import ADMIN
from tests.support.factories import staff
from tests.support.http import ISSUER
from tests.support.records import command, family_of, row_of

PAGES = {
    "view_tokenfamily": ["tokenfamily/", "tokenfamily/{family}/change/"],
    "view_token": ["token/", "token/{token}/change/", "token/find/"],
    "view_client": ["client/", "client/{client}/change/"],
    "view_signingkey": ["signingkey/", "signingkey/{key}/change/"],
    "view_auditevent": ["auditevent/", "auditevent/{event}/change/"],
    "revoke_tokenfamily": [
        "token/{token}/revoke/",
        "tokenfamily/{family}/revoke/",
        "tokenfamily/{family}/revoke-user/",
        "client/{client}/revoke/",
    ],
    "add_client": ["client/add/"],
    "change_client": ["client/{client}/rotate-secret/"],
    "delete_client": ["client/{client}/delete/"],
    "create_api_key": ["tokenfamily/api-key/"],
    "rotate_signingkey": [
        "signingkey/rotate/",
        "signingkey/rotate-now/",
        "signingkey/{key}/revoke/",
    ],
}


@pytest.mark.parametrize("permission", PAGES)
def test_each_permission_is_enough_and_no_other_is(site, user, permission):
    tokens = site.app(token_endpoint_auth_method="client_secret_post").connect(user)
    token = row_of(tokens["access_token"])
    rows = {"token": token.pk, "family": token.family_id, "client": token.application_id}
    rows |= {"key": SigningKey.objects.get().pk, "event": AuditEvent.objects.first().pk}
    others = set(PAGES) - {permission}
    if permission == "view_client":
        others.remove("change_client")  # In Django's admin, who may change may look.
    holder, other = site.browser(staff(permission)), site.browser(staff(*others))
    for page in PAGES[permission]:
        url = f"{ADMIN}/{page.format(**rows)}"
        assert (holder.get(url).status_code, other.get(url).status_code) == (200, 403), url


def test_the_overview_needs_families_and_events(site):
    both = ("view_tokenfamily", "view_auditevent")
    for held, status in ((both, 200), (both[:1], 403), (both[1:], 403)):
        assert site.browser(staff(*held)).get(f"{ADMIN}/overview/").status_code == status


def test_a_familys_page_includes_its_tokens_and_events(site, app, tokens):
    app.refresh(tokens)
    url = f"{ADMIN}/tokenfamily/{family_of(tokens).pk}/change/"
    page = site.browser(staff("view_tokenfamily")).get(url).text
    assert "Refresh token " in page
    assert "refreshed its tokens" in page


def test_a_clients_page_shows_events_only_to_those_who_may_see_them(site, app, tokens):
    app.refresh(tokens)
    url = f"{ADMIN}/client/{Client.objects.get().pk}/change/"
    for held, shown in ((["view_client"], False), (["view_client", "view_auditevent"], True)):
        assert ("its first tokens" in site.browser(staff(*held)).get(url).text) is shown


def test_revoking_tokens_is_no_leave_to_revoke_keys_from_the_list(site, tokens):
    browser = site.browser(staff("view_signingkey", "revoke_tokenfamily"))
    form = {"action": "revoke_selected", "_selected_action": SigningKey.objects.get().pk}
    form |= {"csrfmiddlewaretoken": browser.get("/admin/").cookies["csrftoken"], "post": "yes"}
    response = browser.http.post(f"{ADMIN}/signingkey/", data=form, headers={"Origin": ISSUER})
    assert response.status_code == 200
    assert site.accepts(tokens)


@pytest.mark.parametrize("power", ["user", "can_fetch_upstream_tokens"])
def test_only_a_superuser_edits_a_client_that_acts_for_others(site, user, superuser, power):
    command("mcp_clients", "setup", "--resource", f"{ISSUER}/mcp")
    ours = Permission.objects.filter(content_type__app_label="mcp_oauth")
    browser = site.browser(staff(*ours.values_list("codename", flat=True)))
    url = f"{ADMIN}/client/{Client.objects.get().pk}"
    form, question = browser.get(f"{url}/change/"), browser.get(f"{url}/rotate-secret/")
    assert (form.status_code, question.status_code) == (200, 200)
    Client.objects.update(**{power: user if power == "user" else True})
    before = Client.objects.values().get()
    assert browser.submit(form, name="Renamed").status_code == 403
    assert browser.submit(question).status_code == 404
    assert Client.objects.values().get() == before
    assert site.browser(superuser).get(f"{url}/rotate-secret/").status_code == 200
