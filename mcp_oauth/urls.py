"""Public: `urlpatterns`, and the lists `well_known`, `root_aliases` and `dot_aliases`.

Clients add and drop final slashes and do not follow redirects, so each route takes both forms.
"""

from django.urls import URLPattern, re_path

from mcp_oauth.conf import Config, paths
from mcp_oauth.http.routes import giving_way, re_path_if
from mcp_oauth.views import discovery
from mcp_oauth.views.authorize import authorize
from mcp_oauth.views.callback import callback
from mcp_oauth.views.connections import connections
from mcp_oauth.views.device import device, device_authorization
from mcp_oauth.views.introspect import introspect
from mcp_oauth.views.proxy import has_backend, proxy
from mcp_oauth.views.register import register
from mcp_oauth.views.revoke import revoke
from mcp_oauth.views.token import token
from mcp_oauth.views.upstream_tokens import upstream_tokens
from mcp_oauth.views.userinfo import userinfo

app_name = "mcp_oauth"


def _has_openid(config: Config, **captured: str) -> bool:
    return bool(config.openid_claims)


def _is_openid_issuer(config: Config, path: str) -> bool:
    return _has_openid(config) and discovery.is_issuers_path(config, path)


def _has_devices(config: Config) -> bool:
    return config.device_flow


def _has_own_callback(config: Config, provider: str) -> bool:
    return provider in config.upstreams and config.upstreams[provider].own_callback


def _has_no_room_for_keys(config: Config) -> bool:
    return paths.are_included() and paths.path_of("jwks") == paths.path_of("spare_jwks")


def _documents() -> list[URLPattern]:
    """New patterns for each list, so that each can tell under which prefix it is included."""
    openid = r"\.well-known/openid-configuration"
    server = discovery.authorization_server
    return [
        re_path(r"^\.well-known/oauth-authorization-server(?:/(?P<path>.*))?$", server),
        re_path(
            r"^\.well-known/oauth-protected-resource(?:/(?P<path>.*))?$",
            discovery.protected_resource,
        ),
        giving_way(re_path_if(_has_openid, rf"^{openid}(?:/(?P<path>.*))?$", server)),
        giving_way(re_path_if(_is_openid_issuer, rf"^(?P<path>.+)/{openid}/?$", server)),
    ]


# These belong at the root of the host, also when the rest is included under a prefix.
well_known = _documents()

# For clients that guess these paths when discovery fails. Not included unless the host asks.
root_aliases = [
    re_path(r"^authorize/?$", authorize),
    re_path(r"^token/?$", token),
    re_path(r"^register/?$", register),
]

# For clients that remember django-oauth-toolkit's paths. The host includes them at its old prefix.
dot_aliases = [
    re_path(r"^authorize/?$", authorize),
    re_path(r"^token/?$", token),
    re_path(r"^revoke_token/?$", revoke),
]

urlpatterns = [
    *_documents(),
    giving_way(re_path(r"^\.well-known/jwks\.json/?$", discovery.jwks, name="jwks")),
    re_path_if(_has_no_room_for_keys, r"^oauth/mcp-jwks\.json/?$", discovery.jwks, "spare_jwks"),
    re_path(r"^oauth/token/?$", token, name="token"),
    re_path(r"^oauth/register/?$", register, name="register"),
    re_path(r"^oauth/authorize/?$", authorize, name="authorize"),
    re_path(r"^oauth/revoke/?$", revoke, name="revoke"),
    re_path(r"^oauth/introspect/?$", introspect, name="introspect"),
    re_path_if(_has_openid, r"^oauth/userinfo/?$", userinfo, name="userinfo"),
    re_path_if(_has_devices, r"^oauth/device/?$", device, name="device"),
    re_path_if(
        _has_devices,
        r"^oauth/device_authorization/?$",
        device_authorization,
        name="device_authorization",
    ),
    re_path(r"^oauth/callback/?$", callback, name="callback"),
    re_path_if(
        _has_own_callback,
        r"^oauth/callback/(?P<provider>[^/]+)/?$",
        callback,
        name="provider_callback",
    ),
    re_path(r"^oauth/connections/?$", connections, name="connections"),
    re_path(
        r"^internal/upstream-tokens/(?P<tsid>[^/]+)/?$", upstream_tokens, name="upstream_tokens"
    ),
    re_path_if(has_backend, r"^(?P<path>.*)$", proxy),
]
