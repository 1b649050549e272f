"""OpenID Connect: a provider's endpoints, and its ID tokens."""

import time
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import jwt
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils.crypto import constant_time_compare

from mcp_oauth.conf import Provider
from mcp_oauth.keys import public_keys
from mcp_oauth.keys.key_sets import ConfiguredKeys
from mcp_oauth.keys.public_keys import JWT_ERRORS
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import quoted_url
from mcp_oauth.upstream import transport
from mcp_oauth.upstream.results import ProviderUnavailable

_CACHE_SECONDS = 3600
_STALE_SECONDS = 86400
_ANY_TENANT = "{tenantid}"  # Entra's multi-tenant issuers
_SECRET_BYTES = {"HS256": 32, "HS384": 48, "HS512": 64}  # Core §16.19
_documents: dict[str, tuple[float, dict[str, Any]]] = {}
_keys: dict[str, ConfiguredKeys] = {}


@dataclass(frozen=True)
class Endpoints:
    authorize_url: str
    token_url: str
    userinfo_url: str
    auth_method: str
    issuer: str = ""
    jwks_url: str = ""
    sends_iss: bool = False


def endpoints_of(provider: Provider) -> Endpoints:
    found: dict[str, Any] = _discover(provider) if provider.issuer else {}
    methods = found.get("token_endpoint_auth_methods_supported") or "client_secret_basic"
    usual = "client_secret_basic" if "client_secret_basic" in str(methods) else "client_secret_post"
    endpoints = Endpoints(
        authorize_url=provider.authorize_url or str(found.get("authorization_endpoint")),
        token_url=provider.token_url or str(found.get("token_endpoint")),
        userinfo_url=provider.userinfo_url or str(found.get("userinfo_endpoint") or ""),
        auth_method=provider.auth_method or usual,
        issuer=found.get("issuer", ""),
        jwks_url=str(found.get("jwks_uri")) if found else "",
        sends_iss=found.get("authorization_response_iss_parameter_supported") is True,
    )
    urls = {
        "authorization_endpoint": endpoints.authorize_url,
        "token_endpoint": endpoints.token_url,
        "userinfo_endpoint": endpoints.userinfo_url,
        "jwks_uri": endpoints.jwks_url,
    }
    for name, url in urls.items():
        if url and not uris.is_secure(url):
            raise ProviderUnavailable(f"Its discovery document has no https {name}.")
    return endpoints


def _discover(provider: Provider) -> dict[str, Any]:
    url = f"{provider.issuer.rstrip('/')}/.well-known/openid-configuration"
    document = _discovery_document(url)
    issuer = str(document.get("issuer"))
    if provider.preset == "entra" and _ANY_TENANT in issuer:
        issuer = issuer.replace(_ANY_TENANT, provider.issuer.rstrip("/").split("/")[-2])
    if issuer.rstrip("/") != provider.issuer.rstrip("/"):
        _documents.pop(url, None)
        raise ProviderUnavailable(f"Its discovery document names the issuer {issuer}")
    return document


def verified_claims(provider: Provider, id_token: str, nonce: str) -> dict[str, Any]:
    """OpenID Connect Core §3.1.3.7. Raises ValueError for a token that fails."""
    if not id_token:
        raise ValueError("The provider sent none. If it is plain OAuth, give its URLs, not ISSUER.")
    claims = _signed_claims(provider, id_token, ["iss", "sub", "aud", "exp", "iat"])
    is_shared = claims["aud"] not in (provider.client_id, [provider.client_id])
    if claims.get("azp", None if is_shared else provider.client_id) != provider.client_id:
        raise ValueError("It was issued to another party.")
    if "nonce" not in claims:
        raise ValueError("It has no nonce. If the provider sends none, give its URLs, not ISSUER.")
    if not constant_time_compare(str(claims.get("nonce")), nonce):
        raise ValueError("Its nonce is not ours.")
    return claims


def userinfo(provider: Provider, access_token: str) -> dict[str, Any]:
    """Core §5.3.2: it may come signed."""

    def read_jwt(token: str) -> dict[str, Any]:
        try:
            return _signed_claims(provider, token, ["iss", "sub", "aud"])
        except ValueError as error:
            raise ProviderUnavailable(f"Its signed userinfo is not valid. {error}") from None

    return transport.get_json(endpoints_of(provider).userinfo_url, access_token, read_jwt=read_jwt)


def _signed_claims(provider: Provider, token: str, require: list[str]) -> dict[str, Any]:
    if token.count(".") == 4:
        raise ValueError("It is encrypted. Turn that off at the provider.")
    endpoints = endpoints_of(provider)
    expected: dict[str, Any] = {"audience": provider.client_id, "leeway": 60}
    try:
        algorithm = str(jwt.get_unverified_header(token).get("alg"))
        if algorithm in _SECRET_BYTES:
            secret = _shared_secret(provider, algorithm)
            claims = jwt.decode(token, secret, [algorithm], {"require": require}, **expected)
        else:
            keys = _keys_at(endpoints.jwks_url)
            claims = public_keys.verified_claims(token, keys, require=require, **expected)
    except JWT_ERRORS as error:
        raise ValueError(str(error)) from None
    issuers = [endpoints.issuer.replace(_ANY_TENANT, str(claims.get("tid")))]
    if provider.preset == "google":
        issuers.append(endpoints.issuer.removeprefix("https://"))
    if claims["iss"] not in issuers:
        raise ValueError(f"It is from another issuer, {quoted_url(str(claims['iss']))}")
    return claims


def _shared_secret(provider: Provider, algorithm: str) -> bytes:
    """Core §10.1. It is never a published key, so one cannot be passed off as the other."""
    secret, least = provider.client_secret.encode(), _SECRET_BYTES[algorithm]
    if len(secret) < least:
        raise ValueError(f"{algorithm} needs a CLIENT_SECRET of {least} bytes or more.")
    return secret


def subject_in(id_token: str) -> str | None:
    """For a refresh, where TLS to the token endpoint vouches for the token (Core §3.1.3.7, 6).

    Fetching keys here would add a step that can fail after the refresh token has been spent.
    """
    try:
        return str(jwt.decode(id_token, options={"verify_signature": False})["sub"])
    except (*JWT_ERRORS, KeyError):
        return None


def _keys_at(url: str) -> ConfiguredKeys:
    def download() -> object:
        # By the same transport as the provider's other URLs, which may need its trusted CAs.
        try:
            return transport.get_json(url)
        except ProviderUnavailable as failure:
            raise OSError(failure.detail) from None

    keys = ConfiguredKeys(
        download,
        lambda problem: ProviderUnavailable(f"Its keys: {problem}"),
        fresh_for=timedelta(seconds=_CACHE_SECONDS),
        grace=timedelta(seconds=_STALE_SECONDS - _CACHE_SECONDS),
        between_fetches=timedelta(),  # Only the provider itself can name an unknown key.
    )
    return _keys.setdefault(url, keys)


def _discovery_document(url: str) -> dict[str, Any]:
    fetched_at, document = _documents.get(url, (0, None))
    if document is None or time.monotonic() - fetched_at >= _CACHE_SECONDS:
        try:
            document = transport.get_json(url)
        except ProviderUnavailable:  # The token endpoint may be working all the same.
            if document is None or time.monotonic() - fetched_at > _STALE_SECONDS:
                raise
        else:
            _documents[url] = (time.monotonic(), document)
    return document


@receiver(setting_changed)
def _forget(**kwargs: object) -> None:
    _documents.clear()
    _keys.clear()
