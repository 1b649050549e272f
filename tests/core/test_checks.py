import subprocess
import sys

import pytest
from django.core.checks import run_checks
from django.core.exceptions import ImproperlyConfigured
from django.urls import include, path

from mcp_oauth.conf import get_config
from tests.support.http import ISSUER
from tests.support.servers import ROOT

pytestmark = pytest.mark.usefixtures("plain_urls")
urlpatterns = [path("auth/", include("mcp_oauth.urls"))]
PROVIDER = {"CLIENT_ID": "id", "CLIENT_SECRET": "hush", "PRESET": "github"}


def messages(**options):
    found = run_checks(tags=["mcp_oauth"], **options)
    assert all(each.hint for each in found)
    return " ".join(f"{each.id} {each.msg} {each.hint}" for each in found)


def test_a_good_setup_is_silent():
    assert messages(include_deployment_checks=True) == ""


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"ISSUER": "http://example.com"}, "https"),
        ({"ISSUER": "https://example.com?x"}, "no query"),
        ({"ISSUER": None}, "ISSUER"),
        ({"ACCESS_TOKEN_SECOND": 5}, "Did you mean 'ACCESS_TOKEN_SECONDS'"),
        *(({"CODE_SECONDS": bad}, "positive") for bad in (0, -1, "300", True, float("nan"), 1e30)),
        ({"REFRESH_GRACE_SECONDS": -1}, "or 0"),
        ({"PROFILE": "long"}, "long-session"),
        ({"SLIDING_EXPIRY": "false"}, "True or False"),
        ({"SIGNING_ALGORITHM": "HS256"}, "RS256, EdDSA"),
        ({"SIGNING_KEY": "hush"}, "PEM"),
        ({"ENCRYPTION_KEYS": ["hush"]}, "32"),
        ({"ENCRYPTION_KEYS": "hush" * 10}, "list"),
        ({"RESOURCES": []}, "one or more"),
        ({"RESOURCES": f"{ISSUER}/mcp"}, "list"),
        ({"RESOURCES": [7]}, "not a dict"),
        ({"RESOURCES": [f"{ISSUER}/mcp", f"{ISSUER}/mcp/"]}, "twice"),
        ({"RESOURCES": [{"URL": ISSUER, "SCOPE": []}]}, "Did you mean 'SCOPES'"),
        ({"RESOURCES": [{"URL": ISSUER, "UPSTREAM": "x"}]}, "UPSTREAMS"),
        ({"RESOURCES": [{"URL": ISSUER, "BACKEND": "ftp://x"}]}, "BACKEND"),
        ({"RESOURCES": [{"URL": ISSUER, "REQUIRED_SCOPES": ["mcp"]}]}, "are for a BACKEND"),
        ({"UPSTREAMS": {"p": {**PROVIDER, "TOKEN_URL": ISSUER}}}, "all of a preset's URLs"),
        (
            {"RESOURCES": [{"URL": ISSUER, "BACKEND": ISSUER, "REQUIRED_SCOPES": ["x"]}]},
            "lacks 'x'",
        ),
        ({"SCOPES": {"a b": ""}}, "bad name"),
        ({"DEFAULT_SCOPES": ["x"]}, "unknown scope 'x'"),
        ({"IMPLIED_SCOPES": {"mcp": ["x"]}}, "unknown scope 'x'"),
        ({"REDIRECT_SCHEMES": ["JavaScript"]}, "javascript"),
        ({"ALLOWED_ORIGINS": ["https://a.test/path"]}, "ALLOWED_ORIGINS"),
        ({"TRUSTED_PROXIES": ["proxy"]}, "addresses"),
        ({"CAN_AUTHORIZE": "no.such.function"}, "cannot be imported"),
        ({"UPSTREAMS": {"p": {**PROVIDER, "SIGN_IN": True}}}, "who may enter"),
        ({"UPSTREAMS": {"p": {**PROVIDER, "TOKEN_URL": "http://a.test/t"}}}, "https"),
        ({"UPSTREAMS": {"p": {"CLIENT_ID": "id", "CLIENT_SECRET": "hush"}}}, "Give PRESET"),
    ],
)
def test_a_bad_setting_is_named_and_fails_closed(configure, changes, expected):
    configure(**changes)
    assert "E001" in messages()
    assert expected in messages()
    assert "hush" not in messages()
    with pytest.raises(ImproperlyConfigured):
        get_config()


def test_scopes_for_every_other_tool(configure):
    gateway = {"URL": f"{ISSUER}/mcp", "BACKEND": "http://127.0.0.1:1", "PUBLIC_TOOLS": ["search"]}
    configure(RESOURCES=[gateway | {"TOOL_SCOPES": {"*": ["mcp"], "list": []}}])
    assert "E001" not in messages()


def test_no_setting_at_all(settings):
    settings.MCP_OAUTH = {}
    assert "['ISSUER'] is missing" in messages()


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("ALLOWED_HOSTS", ["elsewhere.test"], "W001"),
        ("ROOT_URLCONF", __name__, "W002"),
        ("LOGIN_URL", "/nowhere/", "W003"),
        ("SECURE_PROXY_SSL_HEADER", ("HTTP_X_FORWARDED_PROTO", "https"), "W007"),
        ("MIDDLEWARE", [], "W008"),
        ("TEMPLATES", [], "E002"),
        ("ROOT_URLCONF", "django.contrib.auth.urls", "E003"),
    ],
)
def test_the_project_around_us(settings, name, value, expected):
    assert expected not in messages(include_deployment_checks=True)
    setattr(settings, name, value)
    assert expected in messages(include_deployment_checks=True)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"RESOURCES": [f"{ISSUER}/mcp", "https://other.test/mcp"]}, "W004"),
        ({"ACCESS_TOKEN_SECONDS": 0.5}, "W005"),
        ({"ISSUER": "http://localhost"}, "W006"),
        ({"PINNED_DOCUMENTS": {"https://a.test/c": {}}}, "E005"),
    ],
)
def test_doubtful_settings(configure, changes, expected):
    configure(**changes)
    assert expected in messages(include_deployment_checks=True)


def test_dot_is_not_installed():
    script = "import django.conf as c, django; c.settings.configure(INSTALLED_APPS=['mcp_oauth'])"
    command = [sys.executable, "-c", f"{script}; django.setup()"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stderr
    assert "needs 'oauth2_provider' in INSTALLED_APPS" in printed
