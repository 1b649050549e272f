"""A host with a second factor, and four ways to impersonate."""

from tests.settings import *  # noqa: F403
from tests.settings import INSTALLED_APPS, MIDDLEWARE

INSTALLED_APPS = [
    *INSTALLED_APPS,
    *("django_otp", "django_otp.plugins.otp_static"),
    *("hijack", "impersonate", "loginas", "django_su"),
]
MIDDLEWARE = [
    *MIDDLEWARE,
    "django_otp.middleware.OTPMiddleware",
    "impersonate.middleware.ImpersonateMiddleware",
]
AUTHENTICATION_BACKENDS = [
    "django.contrib.auth.backends.ModelBackend",
    "django_su.backends.SuBackend",
]
IMPERSONATE = {"URI_EXCLUSIONS": []}
OTP_LOGIN_URL = "/second-factor/"
ROOT_URLCONF = "tests.hosts.sessions.urls"
