"""The demo's settings, with two scopes and a second resource."""

import os
from datetime import timedelta

from project.settings import *  # noqa: F403
from project.settings import BASE_DIR, INSTALLED_APPS, MCP_OAUTH

ROOT_URLCONF = os.environ.get("EXAMPLE_URLCONF", "project.urls")
MCP_OAUTH["SCOPES"] = {"read": "See who you are", "write": "Make changes"}
MCP_OAUTH.setdefault("RESOURCES", [f"{MCP_OAUTH['ISSUER']}/{path}" for path in ("mcp", "other")])

if os.environ.get("EXAMPLE") == "with_django_mcp_server":
    INSTALLED_APPS += ["rest_framework", "mcp_server"]
    DJANGO_MCP_AUTHENTICATION_CLASSES = ["examples.drf_authentication.ReadScope"]
    DJANGO_MCP_GLOBAL_SERVER_CONFIG = {"name": "example", "stateless": True}

if os.environ.get("EXAMPLE") == "with_customers":
    ALLOWED_HOSTS = ["127.0.0.1", ".localhost"]
    _shared = f"{MCP_OAUTH['ISSUER']}/mcp"
    MCP_OAUTH["RESOURCES"] = [_shared, _shared.replace("127.0.0.1", "{tenant}.localhost")]
    MCP_OAUTH["CONSENT_FORM"] = "examples.organisations.ChooseOrganisation"
    MCP_OAUTH["CAN_AUTHORIZE"] = "examples.organisations.can_authorize"

if os.environ.get("EXAMPLE") == "with_front_end":
    # No sessions, and so no admin or messages.
    _left_out = {f"django.contrib.{name}" for name in ("sessions", "admin", "messages")}
    INSTALLED_APPS = [name for name in INSTALLED_APPS if name not in _left_out]
    MIDDLEWARE = [
        "django.middleware.security.SecurityMiddleware",
        "servestatic.middleware.ServeStaticMiddleware",
        "django.middleware.common.CommonMiddleware",
        "mcp_oauth.middleware.GuardMiddleware",
        "django.middleware.clickjacking.XFrameOptionsMiddleware",
    ]
    STATICFILES_DIRS = [BASE_DIR / "examples/front_end/static"]
    REST_FRAMEWORK = {
        "DEFAULT_AUTHENTICATION_CLASSES": [
            "rest_framework_simplejwt.authentication.JWTAuthentication"
        ],
        "DEFAULT_RENDERER_CLASSES": ["rest_framework.renderers.JSONRenderer"],
    }
    SIMPLE_JWT = {
        "ACCESS_TOKEN_LIFETIME": timedelta(minutes=30),
        "TOKEN_OBTAIN_SERIALIZER": "examples.with_front_end.Login",
    }
    MCP_OAUTH["RESOURCES"] = [f"{MCP_OAUTH['ISSUER']}/mcp"]
    MCP_OAUTH["CONSENT_URL"] = "/"
    MCP_OAUTH["CONSENT_FORM"] = "examples.with_front_end.Questions"
    MCP_OAUTH["CAN_AUTHORIZE"] = "examples.organisations.can_authorize"
    MCP_OAUTH["OPENID_CLAIMS"] = "examples.with_front_end.claims"
    MCP_OAUTH["DEVICE_FLOW"] = True
