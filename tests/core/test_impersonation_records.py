"""A host may fill django-hijack's list in the session with records of its own."""

import pytest
from django.test import Client

from mcp_oauth.models import AuditEvent
from tests.support.factories import UserFactory
from tests.support.http import query


@pytest.mark.parametrize(
    ("record", "name"),
    [
        ({"user": 9000, "auth_hash": "secret"}, "support"),
        ({"user": 9001, "auth_hash": "secret"}, "user 9001"),
        ({"id": 9000, "auth_hash": "secret"}, "an unknown user"),
        ([9000, "secret"], "an unknown user"),
    ],
)
def test_any_record_is_an_impersonation(site, app, user, record, name):
    UserFactory(pk=9000, username="support")
    client, browser = Client(), site.browser()
    client.force_login(user)
    session = client.session
    session["hijack_history"] = [record]
    session.save()
    browser.http.cookies.set("sessionid", session.session_key)
    assert query(browser.get(app.authorize_url()))["error"] == "access_denied"
    assert AuditEvent.objects.get(kind="refusal").detail == f"Impersonated by {name}."
