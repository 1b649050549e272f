"""Discovery, walked over HTTP as a client walks it."""

import re
from collections.abc import Iterator
from typing import Any
from urllib.parse import unquote, urlsplit

import requests

from mcp_oauth.checks import rerouting
from mcp_oauth.checks.urlconf import view_at
from mcp_oauth.conf import get_config
from mcp_oauth.conf.paths import is_ours
from mcp_oauth.doctor import Finding, Stop, backend, login
from mcp_oauth.doctor.sending import require_secure, send
from mcp_oauth.guard.finding import guards_of
from mcp_oauth.http.responses import DOCTORS_PROBE
from mcp_oauth.keys import signing
from mcp_oauth.strings import uris

_PING = {"jsonrpc": "2.0", "id": 1, "method": "ping"}
_NEVER_PUBLIC = {**_PING, "method": "prompts/get"}
_ROUTES = (
    "Include mcp_oauth.urls in the root URLconf, above any catch-all, and have any proxy pass "
    "/.well-known/ and /oauth/ on to Django."
)
_UNGUARDED = "A view with no guard answers here. Put `protect` round it, above any catch-all."
_NOT_A_CHALLENGE = {
    400: "Django may have refused the host. Add it to ALLOWED_HOSTS.",
    404: "No view is at this URL. Add one to the URLconf, or correct ISSUER or RESOURCES.",
    421: "No resource is on this host. List the URL in RESOURCES, and have any proxy pass Host on.",
    500: "The site failed, as it does if RESOURCES lacks a guarded view's URL. See the site's log.",
    **dict.fromkeys((502, 503, 504), "The site or its database is down. See the logs."),
}
_DOCUMENTS = "client_id_metadata_document_supported"
_CORS = (
    "Let OPTIONS and the Access-Control-* headers through any proxy or middleware. With "
    "django-cors-headers, leave this path out of CORS_URLS_REGEX."
)


def _why_not_served(url: str) -> str:
    """For a 404 at a URL whose route this process can see. Otherwise empty."""
    view = view_at(unquote(urlsplit(url).path))
    if not (view and (is_ours(view) or guards_of(view))):
        return ""
    cure = "add mcp_oauth.urls and the MCP view to the URLconf that it chooses for this host"
    if name := rerouting.middleware():
        return f"{name} sets `request.urlconf`: {cure}."
    return (
        "Restart the site with these settings, and have any proxy pass this path on to Django. "
        f"If a middleware sets `request.urlconf`, {cure}."
    )


def _are_from_our_database(keys: object) -> bool:
    """If not, the site would not know the client that the doctor stores, and would record that."""
    ours = signing.jwks()["keys"]
    return keys == ours or (isinstance(keys, list) and any(each in ours for each in keys))


class Walk:
    def __init__(self, url: str, ca_bundle: str | None) -> None:
        self.url = url
        self.verify = ca_bundle or True

    def run(self) -> Iterator[Finding]:
        try:
            require_secure(self.url)
            metadata_url = self._challenge()
            yield Finding("ok", "Challenge", f"401, pointing to {metadata_url}")
            yield self._bearer_header()
            if self._send("Public tools", "POST", self.url, json=_PING).status_code != 401:
                yield Finding("ok", "Public tools", "The handshake needs no token.")
            issuer = self._resource_metadata(metadata_url)
            yield Finding("ok", "Resource metadata", f"Names this URL and the issuer {issuer}")
            server = self._server_metadata(issuer)
            yield Finding("ok", "Server metadata", "Names the same issuer, and PKCE.")
            yield self._token_endpoint(server["token_endpoint"])
            yield self._cors(self.url)
            yield self._cors(server["token_endpoint"])
            keys = self._document("JWKS", server["jwks_uri"]).get("keys")
            yield self._jwks(keys)
            if not ("registration_endpoint" in server or server.get(_DOCUMENTS)):
                remedy = "Create each client with `mcp_clients setup`, or turn either on."
                yield Finding("warn", "Clients", "Registration and documents are both off.", remedy)
            yield from self._login(server, keys)
        except Stop as stop:
            yield stop.finding
        resource = get_config().resource_named(self.url)
        if resource and resource.backend:
            yield backend.examine(resource)

    def _challenge(self) -> str:
        step = "Challenge"
        response = self._send(step, "POST", self.url, json=_NEVER_PUBLIC)
        if response.status_code != 401:
            remedy = _NOT_A_CHALLENGE.get(response.status_code, _UNGUARDED)
            raise Stop(step, f"With no token: HTTP {response.status_code}, not 401.", remedy)
        header = response.headers.get("WWW-Authenticate", "")
        if not (match := re.search(r'resource_metadata="([^"]+)"', header)):
            remedy = "Guard the view with `protect`, and let WWW-Authenticate through any proxy."
            raise Stop(step, "The 401 does not say where the resource metadata is.", remedy)
        if uris.origin(match[1]) != uris.origin(self.url):
            raise self._resource_mismatch(f"The 401 points to another origin: {match[1]}")
        return match[1]

    def _bearer_header(self) -> Finding:
        step, headers = "Authorization header", {"Authorization": DOCTORS_PROBE}
        response = self._send(step, "POST", self.url, json=_PING, headers=headers)
        if "invalid_token" in response.headers.get("WWW-Authenticate", ""):
            return Finding("ok", step, "It reaches the guard.")
        message = f"A made-up token got HTTP {response.status_code} and no invalid_token."
        remedy = "A proxy may drop the header (Apache: WSGIPassAuthorization On)."
        return Finding("FAIL", step, message, remedy)

    def _resource_metadata(self, url: str) -> str:
        document = self._document("Resource metadata", url)
        resource, issuers = str(document.get("resource")), document.get("authorization_servers")
        named = uris.without_query(resource)
        if uris.canonical(named) not in set(uris.with_parents(uris.without_query(self.url))):
            raise self._resource_mismatch(f"The site calls this resource {resource}")
        if not (isinstance(issuers, list) and issuers):
            raise Stop("Resource metadata", "It names no issuer.", _ROUTES)
        config = get_config()
        if (own := config.resource(named)) and issuers[0] != config.issuers.of(own):
            message = f"The site says {issuers[0]}, but ISSUER here is {config.issuers.of(own)}"
            raise Stop("Issuer", message, "Restart the site, or give both the same settings.")
        return str(issuers[0])

    def _server_metadata(self, issuer: str) -> dict[str, Any]:
        step, path = "Server metadata", urlsplit(issuer).path if uris.split(issuer) else ""
        url = f"{uris.origin(issuer)}/.well-known/oauth-authorization-server{path.rstrip('/')}"
        document = self._document(step, url)
        if document.get("issuer") != issuer:
            message = f"{url} names {document.get('issuer')}, not {issuer}"
            raise Stop("Issuer", message, "Clients compare them byte for byte. Correct ISSUER.")
        has_pkce = "S256" in str(document.get("code_challenge_methods_supported"))
        needed = ("authorization_endpoint", "token_endpoint", "jwks_uri")
        if not (has_pkce and all(isinstance(document.get(name), str) for name in needed)):
            remedy = "Another app answers at this path. Put mcp_oauth.urls before it."
            raise Stop(step, "It lacks an endpoint, or PKCE with S256.", remedy)
        return document

    def _token_endpoint(self, url: str) -> Finding:
        step = "Token endpoint"
        response = self._send(step, "GET", url)  # A POST would be recorded as a refusal.
        if "Use POST" in response.text:
            return Finding("ok", step, "It answers.")
        if "HTTPS is required" in response.text:
            remedy = "Have the proxy send X-Forwarded-Proto, and set SECURE_PROXY_SSL_HEADER."
            return Finding("FAIL", "Proxy headers", "Django takes requests for plain http.", remedy)
        return Finding("FAIL", step, f"HTTP {response.status_code}, not an OAuth error.", _ROUTES)

    def _cors(self, url: str) -> Finding:
        headers = {
            "Origin": next(iter(get_config().allowed_origins or ()), "http://localhost:6274"),
            "Access-Control-Request-Method": "POST",
            "Access-Control-Request-Headers": "authorization, mcp-protocol-version",
        }
        response = self._send("CORS", "OPTIONS", url, headers=headers)
        allowed = response.headers.get("Access-Control-Allow-Headers", "").lower()
        if response.ok and "Access-Control-Allow-Origin" in response.headers and "mcp-" in allowed:
            return Finding("ok", "CORS", f"Browsers may call {url}")
        if get_config().allowed_origins == () and url == self.url:
            return Finding("ok", "CORS", "ALLOWED_ORIGINS is empty, so browsers are kept out.")
        message = f"Clients in a browser cannot call {url} (preflight: HTTP {response.status_code})"
        if url == self.url:  # Some adapters cannot answer it, and other clients do not ask.
            return Finding("warn", "CORS", message, f"Use `protect` or `protect_asgi`. {_CORS}")
        return Finding("FAIL", "CORS", message, _CORS)

    def _jwks(self, keys: object) -> Finding:
        if not isinstance(keys, list) or (not keys and get_config().access_token_format == "jwt"):
            return Finding("FAIL", "JWKS", "It lists no key.", "See `manage.py mcp_keys list`.")
        if any(isinstance(key, dict) and "d" in key for key in keys):
            return Finding("FAIL", "JWKS", "It holds a private key.", "Revoke that key now.")
        return Finding("ok", "JWKS", f"Public keys: {len(keys)}.")

    def _login(self, server: dict[str, Any], keys: object) -> Iterator[Finding]:
        config = get_config()
        resource = config.resource_named(uris.without_query(self.url))
        is_ours = resource and server["issuer"] == config.issuers.of(resource)
        if not (resource and is_ours and _are_from_our_database(keys)):
            message = "The site has other settings or keys, so the doctor cannot know its login."
            yield Finding("warn", login.STEP, message, "Run the doctor where the site runs.")
        elif resource.provider_is_the_login:
            message = "The provider is the login. The doctor cannot know what happens there."
            yield Finding("ok", login.STEP, message)
        elif config.consent_url:
            message = f"Your page at {config.consent_url} signs users in. The doctor cannot run it."
            yield Finding("warn", login.STEP, message, "Connect a client once, and see it work.")
        else:
            with self._session() as browser:
                yield from login.examine(server["authorization_endpoint"], resource.url, browser)

    def _resource_mismatch(self, message: str) -> Stop:
        return Stop("Resource", message, f"Connect to that, or put {self.url} in RESOURCES.")

    def _document(self, step: str, url: str) -> dict[str, Any]:
        response = self._send(step, "GET", url)
        try:
            document = response.json()
        except (ValueError, RecursionError):
            document = None
        if response.status_code != 200 or not isinstance(document, dict):
            raise Stop(step, f"{url}: HTTP {response.status_code}, or not JSON.", _ROUTES)
        return document

    def _session(self) -> requests.Session:
        session = requests.Session()
        session.verify = self.verify
        return session

    def _send(self, step: str, method: str, url: str, **options: Any) -> requests.Response:
        with self._session() as session:  # A new one each time, since clients keep no cookies.
            response = send(session, step, method, url, **options)
        if response.status_code == 404 and (remedy := _why_not_served(url)):
            raise Stop(step, f"{url}: HTTP 404, though ROOT_URLCONF has its route.", remedy)
        if not response.is_redirect:
            return response
        target = response.headers["Location"]
        remedy = (
            "It redirects to itself: behind a proxy, set SECURE_PROXY_SSL_HEADER."
            if target == url
            else "Clients do not follow these. Use the final URL, or exempt this one from the "
            "login or slash redirect."
        )
        raise Stop("Redirect", f"{url} redirects to {target}", remedy)
