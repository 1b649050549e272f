"""A site with no Django session: its static page, in front_end/, signs in through simplejwt."""

import secrets
import time
from pathlib import Path
from typing import Any

from django import forms
from django.contrib.auth.models import Group, User
from django.http import HttpRequest, HttpResponse
from django.urls import include, path
from django.views.decorators.cache import never_cache
from django.views.generic import RedirectView
from rest_framework_simplejwt.serializers import TokenObtainPairSerializer
from rest_framework_simplejwt.tokens import Token
from rest_framework_simplejwt.views import TokenObtainPairView

from examples import organisations
from mcp_oauth.guard import protect
from mcp_oauth.views import allow_popup
from project.server import server

# Not among the static files, which are served without the policy.
PAGE = Path(__file__).with_name("front_end") / "index.html"
POLICY = "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


class Login(TokenObtainPairSerializer):
    @classmethod
    def get_token(cls, user: Any) -> Token:
        token = super().get_token(user)
        token["auth_time"] = int(time.time())  # Each access token inherits it from this one.
        return token


class Questions(organisations.ChooseOrganisation):
    purpose = forms.CharField(max_length=40, required=False, help_text="A reminder for yourself.")


def claims(user: User) -> dict[str, str]:
    return {"preferred_username": user.username}


def add_guest() -> None:
    """A second user, for "Use another account"."""
    organisations.add_two()
    if not User.objects.filter(username="guest").exists():
        password = secrets.token_urlsafe(12)
        guest = User.objects.create_user("guest", password=password)
        guest.groups.add(Group.objects.get(name="globex"))
        print(f"\n  A second user is guest, with the password {password}")


@allow_popup
@never_cache
def page(request: HttpRequest) -> HttpResponse:
    return HttpResponse(PAGE.read_bytes(), headers={"Content-Security-Policy": POLICY})


urlpatterns = [
    path("", include("mcp_oauth.urls")),
    path("oauth/api/", include("mcp_oauth.api")),
    path("mcp", protect(server, tools={"whoami": ["read"], "*": ["write"]})),
    path("api/token", TokenObtainPairView.as_view()),
    path("admin/", RedirectView.as_view(url="/")),  # The demo prints this address.
    path("", page),
]
