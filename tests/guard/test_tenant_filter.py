"""django-scopes, switched on by the host's middleware for a signed-in user and off for others."""

import pytest
from django.core.checks import run_checks
from django.http import JsonResponse
from django.urls import path
from django_scopes import ScopedManager, scope, scopes_disabled

from mcp_oauth.guard import protect
from mcp_oauth.host.middleware import GUARD
from mcp_oauth.testing import token_for
from project.notes.models import Note
from tests.guard.adapters import route
from tests.support.http import ok

notes = ScopedManager(author="author")
notes.model = Note


def scoping(get_response):
    def middleware(request):
        with scope(author=request.user) if request.user.is_authenticated else scopes_disabled():
            return get_response(request)

    return middleware


@protect
def list_notes(request):
    return JsonResponse(sorted(each.text for each in notes.all()), safe=False)


@pytest.mark.parametrize("is_listed", [True, False])
def test_a_tool_sees_its_users_rows_or_a_check_warns(site, settings, user, superuser, is_listed):
    listed = [each for each in settings.MIDDLEWARE if is_listed or each != GUARD]
    settings.MIDDLEWARE = [*listed, f"{__name__}.scoping"]
    route(settings, path("mcp", list_notes))
    Note.objects.create(author=user, text="mine")
    Note.objects.create(author=superuser, text="theirs")
    found = ok(site.call(token_for(user), "/mcp"))
    warnings = [each.id for each in run_checks(tags=["mcp_oauth"]) if each.id != "mcp_oauth.W013"]
    expected = (["mine"], []) if is_listed else (["mine", "theirs"], ["mcp_oauth.W023"])
    assert (found, warnings) == expected
