"""Reading UPSTREAMS, and what each preset fills in."""

import re
from typing import Any

from mcp_oauth.conf.reader import Reader
from mcp_oauth.conf.types import Provider

_BASIC, _POST = "client_secret_basic", "client_secret_post"
_PRESETS: dict[str, dict[str, Any]] = {
    "github": {
        "AUTHORIZE_URL": "https://github.com/login/oauth/authorize",
        "TOKEN_URL": "https://github.com/login/oauth/access_token",
        "USERINFO_URL": "https://api.github.com/user",
        "AUTH_METHOD": _POST,
    },
    "google": {
        "ISSUER": "https://accounts.google.com",
        "AUTHORIZE_PARAMS": {"access_type": "offline", "prompt": "consent"},
        "AUTH_METHOD": _POST,
    },
    "entra": {
        "ISSUER": "https://login.microsoftonline.com/organizations/v2.0",
        "SCOPES": ["offline_access"],
        "AUTH_METHOD": _POST,
    },
    "slack": {
        "AUTHORIZE_URL": "https://slack.com/oauth/v2/authorize",
        "TOKEN_URL": "https://slack.com/api/oauth.v2.access",
    },
}


def read_providers(read: Reader) -> dict[str, Provider]:
    entries = read.mapping("UPSTREAMS")
    if not all(re.fullmatch(r"[\w.-]{1,50}", name, re.ASCII) for name in entries):
        read.fail("UPSTREAMS", "has a bad name", "Use up to 50 letters, digits, dots or dashes.")
    return {
        name: _provider(name, read.child(raw, "UPSTREAMS", name)) for name, raw in entries.items()
    }


def _provider(name: str, read: Reader) -> Provider:
    preset_name = read.choice("PRESET", "", tuple(_PRESETS))
    preset = _PRESETS.get(preset_name, {})
    read.require("CLIENT_ID", "Give the id that the provider issued to this site.")
    read.require("CLIENT_SECRET", "Give the secret that the provider issued to this site.")
    # Endpoints given by hand replace a preset's discovery, so that the two are never mixed.
    issuer = read.url("ISSUER", "" if "TOKEN_URL" in read.raw else preset.get("ISSUER", ""))
    scopes = [*(["openid"] if issuer else []), *read.strings("SCOPES"), *preset.get("SCOPES", [])]
    provider = Provider(
        name=name,
        preset=preset_name,
        client_id=read.text("CLIENT_ID"),
        client_secret=read.text("CLIENT_SECRET"),
        scopes=tuple(dict.fromkeys(scopes)),
        issuer=issuer,
        authorize_url=read.url("AUTHORIZE_URL", preset.get("AUTHORIZE_URL", "")),
        token_url=read.url("TOKEN_URL", preset.get("TOKEN_URL", "")),
        userinfo_url=read.url("USERINFO_URL", preset.get("USERINFO_URL", "")),
        auth_method=read.choice("AUTH_METHOD", preset.get("AUTH_METHOD", ""), (_BASIC, _POST)),
        authorize_params={**preset.get("AUTHORIZE_PARAMS", {}), **read.mapping("AUTHORIZE_PARAMS")},
        final_errors=read.strings("FINAL_ERRORS"),
        sign_in=read.flag("SIGN_IN", False),
        admit=read.function("ADMIT"),
    )
    names_user = provider.userinfo_url or preset_name == "slack"
    if not issuer and not (provider.authorize_url and provider.token_url and names_user):
        remedy = "Give PRESET, or ISSUER, or AUTHORIZE_URL with TOKEN_URL and USERINFO_URL."
        read.fail("ISSUER", "is missing, and nothing stands in for it", remedy)
    preset_urls = {key for key in preset if key.endswith("_URL")}
    if preset_urls & set(read.raw) and (left := preset_urls - set(read.raw)):
        read.fail(min(left), "is missing", "Override all of a preset's URLs, or tokens go astray.")
    if provider.sign_in:
        read.require("ADMIT", "With SIGN_IN, name the function that says who may enter.")
        if read.raw.get("ADMIT", "") is None:
            read.fail("ADMIT", "is None", "With SIGN_IN, name a function.")
    reserved = {"client_id", "redirect_uri", "response_type", "scope", "state", "nonce", "url"}
    if any(key in reserved or key.startswith("code_") for key in provider.authorize_params):
        read.fail("AUTHORIZE_PARAMS", "sets a parameter of the flow itself", "Remove it.")
    read.reject_unknown_keys()
    return provider
