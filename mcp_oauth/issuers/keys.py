"""A trusted issuer's public keys. The operator chose the URLs, so they may be private ones."""

import json
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from threading import Lock
from typing import Any
from urllib.parse import urlsplit

import requests
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils import timezone

from mcp_oauth.clients.public_keys import usable_keys
from mcp_oauth.conf import TrustedIssuer
from mcp_oauth.host import runtime
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris

_FRESH_FOR = timedelta(minutes=10)
_STANDS_IN_FOR = timedelta(hours=1)
_BETWEEN_FETCHES = timedelta(seconds=10)  # Anyone can ask for one, by naming an unknown key.
_FETCH_SECONDS = 10
_MAX_BYTES = 256 * 1024

Key = dict[str, str]


@dataclass
class _Copy:
    keys: list[Key] = field(default_factory=list)
    fetched_at: datetime | None = None
    tried_at: datetime | None = None
    problem: str = ""
    lock: Lock = field(default_factory=Lock)

    def named(self, kid: object, max_age: timedelta) -> list[Key]:
        is_young = _is_within(self.fetched_at, max_age)
        return [key for key in self.keys if is_young and kid in (None, key.get("kid"))]


_copies: dict[str, _Copy] = {}


def keys_named(issuer: TrustedIssuer, kid: object) -> list[Key]:
    copy = _copies.setdefault(issuer.name, _Copy())
    if found := copy.named(kid, _FRESH_FOR):
        return found
    runtime.release_connections(pooled_only=True)
    if copy.lock.locked() and (found := copy.named(kid, _STANDS_IN_FOR)):
        return found  # Rather than wait for another request's fetch.
    with copy.lock:
        if not _is_within(copy.tried_at, _BETWEEN_FETCHES):
            _renew(copy, issuer)
    found = copy.named(kid, _STANDS_IN_FOR)
    if copy.problem and not found:
        raise Refusal(Reason.ISSUER_UNAVAILABLE, f"{issuer.name}: {copy.problem}")
    return found


def _is_within(moment: datetime | None, period: timedelta) -> bool:
    return moment is not None and timezone.now() - moment < period


def _renew(copy: _Copy, issuer: TrustedIssuer) -> None:
    try:
        # In a thread: a time-out is for each read, so a trickle could hold a worker.
        jwks = issuer.jwks or runtime.in_background(_download, issuer).result(_FETCH_SECONDS)
        copy.keys, copy.fetched_at, copy.problem = usable_keys(jwks)["keys"], timezone.now(), ""
    except (OSError, ValueError, RecursionError) as error:
        copy.problem = str(error) or "It was too slow."
    copy.tried_at = timezone.now()


def _download(issuer: TrustedIssuer) -> Any:
    return _get_json(issuer.jwks_uri or _discover(issuer.url))


def _discover(url: str) -> str:
    try:
        document = _get_json(f"{url.rstrip('/')}/.well-known/openid-configuration")
    except ValueError:  # RFC 8414 §3.1
        path = urlsplit(url).path.rstrip("/")
        document = _get_json(f"{uris.origin(url)}/.well-known/oauth-authorization-server{path}")
    if document.get("issuer") != url:
        raise ValueError("Its discovery document names another issuer.")
    if not uris.is_secure(jwks_uri := str(document.get("jwks_uri"))):
        raise ValueError("Its discovery document has no https jwks_uri.")
    return jwks_uri


def _get_json(url: str) -> dict[str, Any]:
    body = b""
    with requests.get(url, timeout=_FETCH_SECONDS, allow_redirects=False, stream=True) as response:
        if response.status_code != 200:
            raise ValueError(f"{url} answered HTTP {response.status_code}.")
        for chunk in response.iter_content(16 * 1024):
            if len(body := body + chunk) > _MAX_BYTES:
                raise ValueError(f"{url} is longer than {_MAX_BYTES} bytes.")
    if not isinstance(document := json.loads(body), dict):
        raise ValueError(f"{url} is not a JSON object.")
    return document


@receiver(setting_changed)
def _forget(**kwargs: object) -> None:
    _copies.clear()
