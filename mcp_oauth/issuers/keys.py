"""A trusted issuer's public keys. The operator chose the URLs, so they may be private ones."""

import json
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

import requests
from django.core.signals import setting_changed
from django.dispatch import receiver

from mcp_oauth.conf import TrustedIssuer
from mcp_oauth.host import runtime
from mcp_oauth.keys.key_sets import ConfiguredKeys
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url

_FETCH_SECONDS = 10
_MAX_BYTES = 256 * 1024

_keys: dict[str, ConfiguredKeys] = {}


def keys_of(issuer: TrustedIssuer) -> ConfiguredKeys:
    keys = ConfiguredKeys(
        lambda: _jwks_of(issuer),
        lambda problem: Refusal(Reason.ISSUER_UNAVAILABLE, f"{issuer.name}: {problem}"),
        fresh_for=timedelta(minutes=10),
        grace=timedelta(minutes=50),
        between_fetches=timedelta(seconds=10),
    )
    return _keys.setdefault(issuer.name, keys)


def _jwks_of(issuer: TrustedIssuer) -> object:
    # In a thread: a time-out is for each read, so a trickle could hold a worker.
    return issuer.jwks or runtime.in_background(_download, issuer).result(_FETCH_SECONDS)


def _download(issuer: TrustedIssuer) -> Any:
    return _get_json(issuer.jwks_uri or _discover(issuer.url))


def _discover(url: str) -> str:
    try:
        document = _get_json(f"{url.rstrip('/')}/.well-known/openid-configuration")
    except ValueError as first:  # RFC 8414 §3.1
        path = urlsplit(url).path.rstrip("/")
        try:
            document = _get_json(f"{uris.origin(url)}/.well-known/oauth-authorization-server{path}")
        except ValueError as second:
            raise ValueError(f"{first} {second}") from None
    if document.get("issuer") != url:
        named = quoted_url(str(document.get("issuer")))
        raise ValueError(f"Its discovery document names another issuer, {named}")
    if not uris.is_secure(jwks_uri := str(document.get("jwks_uri"))):
        raise ValueError("Its discovery document has no https jwks_uri.")
    return jwks_uri


def _get_json(url: str) -> dict[str, Any]:
    body = b""
    with requests.get(url, timeout=_FETCH_SECONDS, allow_redirects=False, stream=True) as response:
        if response.status_code in (401, 403):  # As a Kubernetes cluster does by default.
            raise ValueError(f"{url} wants credentials, so give the keys in JWKS.")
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
    _keys.clear()
