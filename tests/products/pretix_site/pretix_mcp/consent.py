from django.contrib.auth import logout
from django.contrib.auth.views import redirect_to_login
from django.shortcuts import redirect
from pretix.helpers import security


def can_consent(*, request):
    """pretix's rules for a session, which its middleware applies to its own pages alone.

    The built-in rule would refuse every user who has a second factor: pretix asks for it before
    it signs them in, and does not tell django-otp.
    """
    if request.session.get("hijack_history"):
        return False
    here = request.get_full_path()
    try:
        return security.assert_session_valid(request)
    except security.SessionInvalid:
        logout(request)
        return redirect_to_login(here)
    except security.SessionReauthRequired:
        return redirect_to_login(here, "control:user.reauth")
    except security.SessionPasswordChangeRequired:
        return redirect_to_login(here, "control:user.settings.password.change")
    except security.Session2FASetupRequired:
        return redirect("control:user.settings.2fa")
