"""An authorization request on its way to the site's own page, sealed so that nothing is stored."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self
from urllib.parse import urljoin, urlsplit

from cryptography.fernet import InvalidToken
from django.utils import timezone
from django.utils.crypto import constant_time_compare

from mcp_oauth.clients import redirects
from mcp_oauth.conf import get_config
from mcp_oauth.models import atomic
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import cipher
from mcp_oauth.storage.throttle import Limit, Memo
from mcp_oauth.strings import uris

LIFETIME_SECONDS = 20 * 60
_OPENED = Limit("opened handles", 1, LIFETIME_SECONDS)
_OPENED_BY = Memo("who opened a handle", LIFETIME_SECONDS)


def _now() -> int:
    return int(timezone.now().timestamp())


@dataclass(frozen=True, repr=False)
class Handle:
    """It grants nothing. Whoever opens it is asked as if they had followed the client's link."""

    params: list[tuple[str, str]]  # As the client sent them, to be judged again when it is opened.
    browser: str  # The cookie that a visit to a provider must come back with.
    user_code: str = ""  # For a device, in place of `params`.
    issuer: str = field(default_factory=lambda: get_config().issuer)
    made_at: int = field(default_factory=_now)

    def seal(self) -> str:
        packed = json.dumps(asdict(self), separators=(",", ":")).encode()
        return cipher(b"consent").encrypt(packed).decode().rstrip("=")

    @classmethod
    def open(cls, sealed: str) -> Self:
        try:
            packed = cipher(b"consent").decrypt(sealed + "=" * (-len(sealed) % 4))
        except (InvalidToken, ValueError):
            raise Refusal(Reason.HANDLE_INVALID) from None
        handle = cls(**json.loads(packed))
        if handle.issuer != get_config().issuer:
            raise Refusal(Reason.HANDLE_INVALID, "It is another issuer's.")
        if _now() - handle.made_at > LIFETIME_SECONDS:
            raise Refusal(Reason.HANDLE_INVALID, "It has expired.")
        return handle

    def claim(self, user: User, browser: str) -> None:
        """Before a provider, the request has to come from the handle's own browser.

        Someone who read it in a log could otherwise consent as themselves, and have that browser
        add its owner's account at the provider. A page on another origin may send no cookies, so
        there the most that can be done is to keep it for its first user.
        """
        if not self.browser:
            return
        this, key = json.dumps(asdict(self)), str(user.pk)
        with atomic():
            if _OPENED.take(this):
                _OPENED_BY.note(this, key)
        is_its_browser = constant_time_compare(browser, self.browser)
        is_elsewhere = uris.origin(page_for("").partition("#")[0]) != uris.origin(self.issuer)
        if not (is_its_browser or (is_elsewhere and _OPENED_BY.noted(this, among=[key]))):
            raise Refusal(Reason.HANDLE_INVALID, "It came without the cookie of its browser.")


def page_for(sealed: str) -> str:
    """CONSENT_URL, whose fragment may be a front end's route."""
    config = get_config()
    url, mark, fragment = config.issuers.filled_in_here(config.consent_url).partition("#")
    url = url if urlsplit(url).netloc else urljoin(config.issuer, url)
    if mark:
        return f"{url}#{redirects.with_params(fragment, {'request': sealed})}"
    return redirects.with_params(url, {"request": sealed})
