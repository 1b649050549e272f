"""A URLconf with no mistake in it. The usual one has some on purpose."""

from django.contrib.auth.views import LoginView
from django.urls import include, path, re_path

from mcp_oauth.guard import protect
from mcp_oauth.views import allow_popup
from tests.site.urls import echo

urlpatterns = [
    path("", include("mcp_oauth.urls")),
    re_path(r"^(?:mcp|other)/?$", protect(echo)),
    path("accounts/login/", allow_popup(LoginView.as_view()), name="login"),
]
