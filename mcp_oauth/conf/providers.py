"""Reading UPSTREAMS."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, urlsplit

from mcp_oauth.conf.presets import BASIC, POST, PRESETS, PUBLIC, Preset
from mcp_oauth.conf.reader import Reader, is_string_list
from mcp_oauth.strings import uris

_OWN_AUTHORIZE_PARAMS = re.compile(
    r"client_id|redirect_uri|response_type|scope|state|nonce|url|code_.*"
)
_OWN_TOKEN_PARAMS = re.compile(
    r"grant_type|code|code_verifier|redirect_uri|refresh_token|client_(id|secret|assertion.*)"
)


@dataclass(frozen=True, eq=False)
class Provider:
    name: str
    preset: str
    client_id: str
    client_secret: str = field(repr=False)
    scopes: tuple[str, ...]
    issuer: str
    authorize_url: str
    token_url: str
    userinfo_url: str
    auth_method: str
    authorize_params: Mapping[str, str]
    token_params: Mapping[str, str] = field(repr=False)
    assumed_token_seconds: float | None
    pkce: bool
    own_callback: bool
    final_errors: tuple[str, ...]
    sign_in: bool
    admit: Callable[..., object] | None
    identify: Callable[..., object] | None
    habits: Preset = field(repr=False)

    @property
    def asked_scopes(self) -> tuple[str, ...]:
        for_identity = self.habits.identity_scopes if self.issuer or self.sign_in else ()
        return tuple(dict.fromkeys((*self.scopes, *for_identity)))


def read_providers(read: Reader) -> dict[str, Provider]:
    entries = read.named_entries("UPSTREAMS")
    return {
        name: _provider(name, read.child(raw, "UPSTREAMS", name)) for name, raw in entries.items()
    }


def _provider(name: str, read: Reader) -> Provider:
    preset_name = read.choice("PRESET", "", tuple(PRESETS))
    preset = PRESETS.get(preset_name, Preset())
    read.require("CLIENT_ID", "Give the id that the provider issued to this site.")
    auth_method = read.choice("AUTH_METHOD", preset.auth_method, (BASIC, POST, PUBLIC))
    # Endpoints given by hand replace a preset's discovery, so that the two are never mixed.
    issuer = read.url("ISSUER", "" if "TOKEN_URL" in read.raw else preset.issuer)
    urls = {} if any(key in read.raw for key in preset.urls) else preset.urls
    scopes = [*(["openid"] if issuer else []), *read.strings("SCOPES"), *preset.scopes]
    provider = Provider(
        name=name,
        preset=preset_name,
        client_id=read.text("CLIENT_ID"),
        client_secret=read.text("CLIENT_SECRET"),
        scopes=tuple(dict.fromkeys(scopes)),
        issuer=issuer,
        authorize_url=_endpoint(read, "AUTHORIZE_URL", urls),
        token_url=_endpoint(read, "TOKEN_URL", urls),
        userinfo_url=_endpoint(read, "USERINFO_URL", urls),
        auth_method=auth_method,
        authorize_params={**preset.authorize_params, **read.mapping("AUTHORIZE_PARAMS")},
        token_params=read.mapping("TOKEN_PARAMS"),
        assumed_token_seconds=read.limit("ASSUMED_TOKEN_SECONDS", preset.assumed_token_seconds),
        pkce=read.flag("PKCE", preset.pkce or auth_method == PUBLIC),
        own_callback=read.flag("OWN_CALLBACK", False),
        final_errors=read.strings("FINAL_ERRORS"),
        sign_in=read.flag("SIGN_IN", False),
        admit=read.function("ADMIT"),
        identify=read.function("IDENTIFY"),
        habits=preset,
    )
    _check_secret(provider, read)
    _check_urls(provider, read)
    _check_params(provider, read)
    if provider.sign_in:
        _check_sign_in(provider, read)
    read.reject_unknown_keys()
    return provider


def _endpoint(read: Reader, key: str, presets: Mapping[str, str]) -> str:
    """RFC 6749 §3.1 and §3.2 let it have a query."""

    def valid(value: object) -> bool:
        return isinstance(value, str) and uris.is_secure(value)

    expected = "an https URL (http only on loopback) with no fragment or user name"
    return str(read.get(key, presets.get(key, ""), valid, expected))


def _check_secret(provider: Provider, read: Reader) -> None:
    """A public app is declared, so that an unset environment variable does not make one."""
    if provider.auth_method != PUBLIC:
        remedy = 'Give the secret that the provider issued, or else set "AUTH_METHOD": "none".'
        read.require("CLIENT_SECRET", remedy)
    elif provider.client_secret:
        read.fail("CLIENT_SECRET", 'is not sent with the AUTH_METHOD "none"', "Remove one of them.")
    elif not provider.pkce:
        read.fail("PKCE", "is off, so anyone could redeem a stolen code", "Turn it on.")


def _check_urls(provider: Provider, read: Reader) -> None:
    presets, given = set(provider.habits.urls), set(read.raw)
    unused = set() if provider.sign_in and not provider.identify else {"USERINFO_URL"}
    if presets & given and (left := presets - given - unused):
        read.fail(min(left), "is missing", "Override all of a preset's URLs, or tokens go astray.")
    elif not (provider.issuer or (provider.authorize_url and provider.token_url)):
        remedy = "Give PRESET, or ISSUER, or AUTHORIZE_URL with TOKEN_URL."
        if provider.preset:
            remedy = "Give AUTHORIZE_URL with TOKEN_URL."
        read.fail("ISSUER", "is missing, and nothing stands in for it", remedy)
    # The first two presets were released with this allowed.
    if "ISSUER" in given and presets - given and provider.preset not in ("github", "slack"):
        read.fail(
            "ISSUER", "would be mixed with the preset's URLs", "Override those, or drop PRESET."
        )
    if provider.own_callback and not provider.name.strip("."):
        read.fail("OWN_CALLBACK", "needs a name that can end a URL", "Rename the provider.")


def _check_params(provider: Provider, read: Reader) -> None:
    is_own = "sets a parameter of the flow itself"
    if any(map(_OWN_AUTHORIZE_PARAMS.fullmatch, provider.authorize_params)):
        read.fail("AUTHORIZE_PARAMS", is_own, "Remove it.")
    for key, url, own in (
        ("AUTHORIZE_URL", provider.authorize_url, _OWN_AUTHORIZE_PARAMS),
        ("TOKEN_URL", provider.token_url, _OWN_TOKEN_PARAMS),
    ):
        if any(own.fullmatch(name) for name, _value in parse_qsl(urlsplit(url).query)):
            read.fail(key, is_own, "Remove it from the query.")
    if provider.authorize_params.get("response_mode") not in (None, "", "query", "form_post"):
        problem = "has a response_mode whose answer this site cannot read"
        read.fail("AUTHORIZE_PARAMS", problem, "Use query or form_post.")
    sets_scope = provider.habits.repeats_scopes and "scope" in provider.token_params
    if sets_scope or any(map(_OWN_TOKEN_PARAMS.fullmatch, provider.token_params)):
        read.fail("TOKEN_PARAMS", is_own, "Remove it.")
    if not is_string_list(list(provider.token_params.values())):
        read.fail("TOKEN_PARAMS", "has a value that is not a string", "Make it one.")


def _check_sign_in(provider: Provider, read: Reader) -> None:
    read.require("ADMIT", "With SIGN_IN, name the function that says who may enter.")
    if read.raw.get("ADMIT", "") is None:
        read.fail("ADMIT", "is None", "With SIGN_IN, name a function.")
    in_answer = provider.preset == "slack" or provider.habits.account.in_token_answer
    if not (provider.issuer or provider.userinfo_url or provider.identify or in_answer):
        read.fail("USERINFO_URL", "is missing", "With SIGN_IN, give it, or IDENTIFY, or ISSUER.")
