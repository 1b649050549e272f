"""What OpenID Connect adds to an authorization request (Core §3.1.2.1)."""

import re
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import unquote_plus

import jwt
from django.contrib.auth.signals import user_logged_in
from django.dispatch import receiver
from django.http import HttpRequest, HttpResponse

from mcp_oauth.conf import get_config, problems
from mcp_oauth.host import sessions
from mcp_oauth.http import pages
from mcp_oauth.http.params import Params, malformed
from mcp_oauth.keys.public_keys import JWT_ERRORS
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.tokens.authorization import HINTED

# In the session, since `last_login` moves when the user signs in on any other device.
_AUTH_TIME = "mcp_oauth_auth_time"


@receiver(user_logged_in)
def _note_login(request: HttpRequest | None = None, **kwargs: object) -> None:
    # A mistake in our settings must not keep anyone from signing in to the site.
    if request and hasattr(request, "session") and not problems() and get_config().openid_claims:
        request.session[_AUTH_TIME] = int(time.time())


@dataclass(frozen=True)
class Wishes:
    """There are none unless OpenID Connect is on."""

    prompt: frozenset[str] = frozenset()
    max_age: int | None = None
    nonce: str | None = None
    hinted_subject: str | None = None

    @classmethod
    def read(cls, params: Params) -> Self:
        if not get_config().openid_claims:
            return cls()
        if params.get("request"):
            raise Refusal(Reason.REQUEST_NOT_SUPPORTED)
        if params.get("request_uri"):
            raise Refusal(Reason.REQUEST_URI_NOT_SUPPORTED)
        prompt, max_age = _prompt(params), params.get("max_age")
        if "none" in prompt and len(prompt) > 1:
            raise malformed("prompt=none goes with no other value.")
        if max_age and not re.fullmatch(r"[0-9]{1,18}", max_age):
            raise malformed("max_age is not a number of seconds.")
        hinted = _subject_of(hint) if (hint := params.get("id_token_hint")) else None
        return cls(prompt, int(max_age) if max_age else None, params.verbatim("nonce"), hinted)

    def need_new_login(self, auth_time: int | None, asked_at: int | None = None) -> bool:
        if auth_time and asked_at and auth_time >= asked_at:
            return False  # They have signed in since the client asked.
        if "login" in self.prompt or self.max_age == 0:
            return True
        if self.max_age is None:
            return False
        return auth_time is None or time.time() - auth_time > self.max_age


def _subject_of(hint: str) -> str:
    """It can only narrow who may answer, so its signature and its age do not matter."""
    with suppress(*JWT_ERRORS):
        claims = jwt.decode(hint, options={"verify_signature": False})
        if claims.get("iss") == get_config().issuer and isinstance(claims.get("sub"), str):
            return str(claims["sub"])
    raise malformed("id_token_hint is not an ID token of this site.")


def is_silent(params: Params) -> bool:
    return bool(get_config().openid_claims) and "none" in _prompt(params)


def _prompt(params: Params) -> frozenset[str]:
    return frozenset((params.get("prompt") or "").lower().split())


def auth_time_of(request: HttpRequest, user: User | None) -> int | None:
    """From the session, or from the site's own token. Not its `iat`, which a refresh moves."""
    if not (user and get_config().openid_claims):
        return None
    moment = sessions.session_of(request).get(_AUTH_TIME)
    if moment is None and (claim := getattr(getattr(request, "auth", None), "get", None)):
        moment = claim("auth_time")
    return int(moment) if isinstance(moment, int | float) else None


def id_claims(wishes: Wishes, auth_time: int | None) -> dict[str, Any]:
    known = {"nonce": wishes.nonce, "auth_time": auth_time, HINTED: wishes.hinted_subject}
    return {name: value for name, value in known.items() if value is not None}


def to_new_login(request: HttpRequest) -> HttpResponse:
    path, _mark, query = request.get_full_path().partition("?")
    # Once the user is back the wish has been met, and `auth_time` lets the client see that.
    kept = [
        pair
        for pair in query.split("&")
        if unquote_plus(pair.partition("=")[0]).strip() not in ("prompt", "max_age")
    ]
    return pages.to_new_login(request, f"{path}?{'&'.join(kept)}")
