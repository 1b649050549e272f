"""What the host's packages say of a session: who is really there, and whether they are done."""

from contextlib import suppress
from typing import Any
from uuid import UUID

from django.apps import apps
from django.conf import settings
from django.contrib.auth import SESSION_KEY, get_user_model
from django.contrib.auth.views import redirect_to_login
from django.contrib.sessions.backends.base import SessionBase
from django.core.exceptions import DisallowedRedirect, ValidationError
from django.http import HttpRequest, HttpResponse
from rest_framework.request import Request

from mcp_oauth.models.users import User

_SENT_FROM = "mcp_oauth_sent_for_second_factor"


def can_consent(*, request: HttpRequest, user: User) -> bool | HttpResponse:
    """Public: the built-in CAN_CONSENT. No impersonation, and any second factor comes first."""
    if impersonator_of(request):
        return False
    if not _lacks_second_factor(request, user):
        return True
    session = session_of(request)
    if not isinstance(session, SessionBase):
        return False  # A token does not say whether its login had a second factor.
    here = getattr(request, "consent_url", None) or request.get_full_path()
    if session.pop(_SENT_FROM, None) == here:
        return False  # That page did not ask for it, and would send the user back for ever.
    session[_SENT_FROM] = here
    try:
        return redirect_to_login(here, getattr(settings, "OTP_LOGIN_URL", None))
    except DisallowedRedirect:  # Too long to carry through a login.
        return False


def session_of(request: HttpRequest) -> SessionBase | dict[str, Any]:
    """The one that signed the user in. Beside a DRF token, a cookie may be anyone's."""
    session = getattr(request, "session", {})
    if not isinstance(request, Request):
        return session
    if request.auth is not None:  # In allauth's headless mode, that is a session.
        return request.auth if isinstance(request.auth, SessionBase) else {}
    return session if session.get(SESSION_KEY) == str(request.user.pk) else {}


def impersonator_of(request: HttpRequest) -> str:
    """The name of whoever is acting as the signed-in user, or "" if nobody is."""
    if (key := _impersonators_key(request)) is None:
        return ""
    if isinstance(key, dict):  # pretix keeps a record in django-hijack's list.
        key = key.get("user")
    if not isinstance(key, int | str | UUID):  # A record of another shape may hold a secret.
        return "an unknown user"
    with suppress(ValueError, ValidationError):
        if found := get_user_model()._base_manager.filter(pk=str(key)).first():
            return found.get_username() or f"user {key}"
    return f"user {key}"


def _impersonators_key(request: HttpRequest) -> Any:
    """Of the first, where one has impersonated another in turn."""
    session = session_of(request)
    if history := session.get("hijack_history"):  # django-hijack
        return history[0]
    if history := session.get("exit_users_pk"):  # django-su
        return history[0][0]
    if signed := session.get(
        getattr(settings, "LOGINAS_FROM_USER_SESSION_FLAG", "loginas_from_user")
    ):
        return str(signed).rsplit(":", 2)[0]  # django-loginas adds a time and a signature.
    return getattr(getattr(request, "impersonator", None), "pk", None)  # django-impersonate


def _lacks_second_factor(request: HttpRequest, user: User) -> bool:
    """By django-otp, on which django-two-factor-auth is built."""
    if not any(each.name.partition(".")[0] == "django_otp" for each in apps.get_app_configs()):
        return False
    from django_otp import DEVICE_ID_SESSION_KEY, user_has_device

    # Its middleware sets the attribute, and also notices a device that is gone.
    in_session = session_of(request).get(DEVICE_ID_SESSION_KEY)
    return not getattr(user, "otp_device", in_session) and bool(user_has_device(user))
