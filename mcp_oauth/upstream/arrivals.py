"""A browser may come back from the provider more than once, and only its first arrival is acted on.

That arrival moves the visit's row to a key that no state leads to, so workers of earlier releases
see a visit that is over. The outcome is then noted in the row, for later arrivals to repeat.
"""

import json
import time
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from typing import Any

from cryptography.fernet import InvalidToken
from django import db
from django.db.models import QuerySet
from django.utils import timezone

from mcp_oauth.host import runtime
from mcp_oauth.models import UpstreamLogin, atomic
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import cipher, digest

LIFETIME = timedelta(minutes=15)
WAIT_SECONDS = 20
_LONGEST_EXCHANGE = timedelta(minutes=3)  # After this, its worker is taken to have died.


@dataclass(frozen=True)
class Outcome:
    code: str = field(default="", repr=False)  # Ours. A device has none.
    session: str = ""
    refused: str = ""  # The name of a Reason.
    detail: str = ""


@dataclass(frozen=True, repr=False)
class Arrival:
    key: str
    remembered: dict[str, Any]
    begun_at: datetime | None  # Known to the first arrival alone.

    @property
    def is_first(self) -> bool:
        return self.begun_at is not None

    def note(self, outcome: Outcome) -> None:
        sealed = _sealed(self.remembered | {"outcome": asdict(outcome)})
        # This arrival can be answered all the same, if a host's transaction is left unbroken.
        with suppress(db.Error), atomic():
            _at(self.key).update(encrypted_request=sealed, expires=timezone.now() + LIFETIME)

    def forget(self) -> None:
        with suppress(db.Error):
            _at(self.key).delete()

    def outcome(self) -> Outcome:
        """The first arrival's, which another worker may still be finding."""
        deadline, remembered = time.monotonic() + WAIT_SECONDS, self.remembered
        while "outcome" not in remembered:
            if time.monotonic() > deadline:
                raise Refusal(Reason.UPSTREAM_STILL_ASKED)
            runtime.release_connections(pooled_only=True)
            time.sleep(0.1)
            remembered = _opened(_at(self.key).first())
        return Outcome(**remembered["outcome"])


def expect(state: str, browser: str, remembered: dict[str, Any]) -> None:
    UpstreamLogin.objects.create(
        state_digest=digest(state),
        browser_digest=digest(browser),
        encrypted_request=_sealed(remembered),
        expires=timezone.now() + LIFETIME,
    )


def arrive(state: str, browser: str) -> Arrival:
    """Only in the browser that gave consent: a link to the provider can be passed on."""

    def of_this_browser(key: str) -> QuerySet[UpstreamLogin]:
        return _at(key).filter(browser_digest=digest(browser))

    expected = of_this_browser(digest(state))
    key = f"-{digest(state)[1:]}"
    login, until = expected.first(), timezone.now() + _LONGEST_EXCHANGE
    if login and expected.update(state_digest=key, expires=until):
        return Arrival(key, _opened(login), login.expires - LIFETIME)
    return Arrival(key, _opened(of_this_browser(key).first()), None)


def _at(key: str) -> QuerySet[UpstreamLogin]:
    return UpstreamLogin.objects.filter(state_digest=key, expires__gt=timezone.now())


def _sealed(remembered: dict[str, Any]) -> str:
    return cipher().encrypt(json.dumps(remembered).encode()).decode()


def _opened(login: UpstreamLogin | None) -> dict[str, Any]:
    if login is None:
        raise Refusal(Reason.UPSTREAM_BAD_STATE)
    try:
        return dict(json.loads(cipher().decrypt(login.encrypted_request)))
    except InvalidToken:
        raise Refusal(Reason.UPSTREAM_BAD_STATE) from None
