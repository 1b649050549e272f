"""Public: `urlpatterns`, and the lists `well_known`, `root_aliases` and `dot_aliases`.

Clients add and drop final slashes and do not follow redirects, so each route takes both forms.
"""

from django.urls import re_path

from mcp_oauth.conf import Config
from mcp_oauth.http.routes import re_path_if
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


# These belong at the root of the host, also when the rest is included under a prefix.
well_known = [
    re_path(
        r"^\.well-known/oauth-authorization-server(?:/(?P<path>.*))?$",
        discovery.authorization_server,
    ),
    re_path(
        r"^\.well-known/oauth-protected-resource(?:/(?P<path>.*))?$", discovery.protected_resource
    ),
    re_path_if(
        _has_openid,
        r"^\.well-known/openid-configuration(?:/(?P<path>.*))?$",
        discovery.authorization_server,
    ),
    re_path_if(
        _is_openid_issuer,
        r"^(?P<path>.+)/\.well-known/openid-configuration/?$",
        discovery.authorization_server,
    ),
]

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
    *well_known,
    re_path(r"^\.well-known/jwks\.json/?$", discovery.jwks, name="jwks"),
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
