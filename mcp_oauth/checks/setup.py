"""Checks of our settings, and of Django's."""

import sys
from collections.abc import Iterator
from importlib.util import find_spec
from urllib.parse import urlsplit

from django.conf import settings
from django.conf.urls.i18n import is_language_prefix_patterns_used
from django.core.checks import CheckMessage, Error, Warning
from django.http.request import validate_host
from django.shortcuts import resolve_url
from django.template import TemplateDoesNotExist, loader
from django.urls import NoReverseMatch, is_valid_path
from django.utils import translation

from mcp_oauth import conf
from mcp_oauth.checks import rerouting
from mcp_oauth.checks.messages import MayStopClients, StopsClients
from mcp_oauth.checks.urlconf import view_at
from mcp_oauth.clients import documents
from mcp_oauth.conf.parsing import DAY
from mcp_oauth.conf.paths import are_included, without_script_prefix
from mcp_oauth.host import hooks, tenancy
from mcp_oauth.keys import public_keys
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.strings import uris

_SECURITY = "django.middleware.security.SecurityMiddleware"


def check(config: conf.Config) -> list[CheckMessage]:
    parts = (_project, _urls, _features, _issuers, _lifetimes)
    return [message for part in parts for message in part(config)]


def check_deployment(config: conf.Config) -> list[CheckMessage]:
    found = list[CheckMessage]()
    if uris.is_loopback(config.issuers.sample) and config.issuers.sample.startswith("http:"):
        hint = "Set it to the site's public https URL."
        found.append(Warning("ISSUER is plain http on loopback.", hint=hint, id="mcp_oauth.W006"))
    if settings.SECURE_PROXY_SSL_HEADER and not config.trusted_proxies:
        found.append(
            Warning(
                "The site is behind a proxy, so rate limits count all visitors as one address.",
                hint="List the proxy in MCP_OAUTH['TRUSTED_PROXIES'].",
                id="mcp_oauth.W007",
            )
        )
    if _login_cuts_off_popups(config):
        found.append(
            Warning(
                "The login page cuts a popup off from the client that opened it.",
                hint="Put mcp_oauth.views.allow_popup round the login view. If the view comes "
                "from an include(), repeat its route above that.",
                id="mcp_oauth.W028",
            )
        )
    if config.egress_proxy:
        found.append(
            Warning(
                "Strangers choose the URLs that are fetched through EGRESS_PROXY.",
                hint="Make sure that the proxy refuses private addresses, then silence this check.",
                id="mcp_oauth.W009",
            )
        )
    return found


def _login_cuts_off_popups(config: conf.Config) -> bool:
    policy = settings.SECURE_CROSS_ORIGIN_OPENER_POLICY
    is_sent = policy not in (None, "unsafe-none") and _SECURITY in settings.MIDDLEWARE
    if not (is_sent and _uses_login(config) and are_included()):
        return False
    try:
        url = urlsplit(resolve_url(settings.LOGIN_URL))
    except NoReverseMatch:
        return False
    view = None if url.netloc else view_at(url.path)
    return view is not None and not hasattr(view, "mcp_oauth_allows_popup")


def _uses_login(config: conf.Config) -> bool:
    return not (config.consent_url or all(e.provider_is_the_login for e in config.resources))


def _project(config: conf.Config) -> Iterator[CheckMessage]:
    has_users = any("AuthenticationMiddleware" in name for name in settings.MIDDLEWARE)
    if not (has_users or config.consent_url):
        yield Warning(
            "The consent page needs request.user.",
            hint="Add Django's SessionMiddleware and AuthenticationMiddleware to MIDDLEWARE.",
            id="mcp_oauth.W008",
        )
    try:
        loader.get_template("mcp_oauth/consent.html")
    except TemplateDoesNotExist:
        hint = "Set APP_DIRS to True for the Django backend in TEMPLATES."
        yield Error("The consent page's template is not found.", hint=hint, id="mcp_oauth.E002")
    host = urlsplit(config.issuers.sample).hostname or ""
    allowed = settings.ALLOWED_HOSTS or [".localhost", "127.0.0.1", "[::1]"]
    if not validate_host(f"[{host}]" if ":" in host else host, allowed):
        wanted = f".{config.issuers.domain}" if config.issuers.placeholder else host
        hint = f"Add {wanted!r} to ALLOWED_HOSTS."
        yield StopsClients("Django would refuse the ISSUER's host.", hint=hint, id="mcp_oauth.W001")


def _urls(config: conf.Config) -> Iterator[CheckMessage]:
    if not are_included():
        yield _not_included()
        return
    if not is_valid_path("/.well-known/oauth-authorization-server"):
        yield Warning(
            "The discovery documents are not at the root of the site, where clients look.",
            hint="Add mcp_oauth.urls.well_known to the root URLconf's urlpatterns.",
            id="mcp_oauth.W002",
        )
    if config.consent_url and "mcp_oauth.api" not in sys.modules:  # The URLconf is loaded by now.
        yield MayStopClients(
            "The page at CONSENT_URL has no API to call.",
            hint='Add path("oauth/api/", include("mcp_oauth.api")) to the URLconf.',
            id="mcp_oauth.W027",
        )
    if _uses_login(config) and not _login_page_exists():
        yield (MayStopClients if rerouting.middleware() else StopsClients)(
            f"LOGIN_URL ({settings.LOGIN_URL}) leads nowhere, so nobody can give consent.",
            hint="Point it at the site's login view. 'admin:login' will do for staff.",
            id="mcp_oauth.W003",
        )
    paths = [each.address.segments for each in config.resources]
    if len(set(paths)) < len(paths):
        yield Warning(
            "Two resources share a path, so the Host header decides which one a view guards.",
            hint="Pass resource= to protect, then silence this check.",
            id="mcp_oauth.W004",
        )


def _not_included() -> CheckMessage:
    include = 'Add path("", include("mcp_oauth.urls")) to'
    if name := rerouting.middleware():
        message = f"The OAuth routes are not in ROOT_URLCONF, but {name} may choose another."
        hint = f"{include} the one that serves ISSUER, run mcp_doctor, then silence this check."
        return MayStopClients(message, hint=hint, id="mcp_oauth.W025")
    hint = f"{include} the root URLconf. If `request.urlconf` has them, silence this check."
    return Error("The OAuth routes are not included.", hint=hint, id="mcp_oauth.E003")


def _login_page_exists() -> bool:
    """Or a redirect leads to it, as Django's middleware makes to add a slash or a language."""
    try:
        url = urlsplit(resolve_url(settings.LOGIN_URL))
    except NoReverseMatch:
        return False
    path = without_script_prefix(url.path)
    forms = [path, f"{path}/"] if settings.APPEND_SLASH else [path]
    if url.netloc or any(map(is_valid_path, forms)):
        return True
    is_prefixed, _ = is_language_prefix_patterns_used(settings.ROOT_URLCONF)
    for language, _name in settings.LANGUAGES if is_prefixed else ():
        with translation.override(language):
            if any(is_valid_path(each) or is_valid_path(f"/{language}{each}") for each in forms):
                return True
    return False


def _features(config: conf.Config) -> Iterator[CheckMessage]:
    needs_extra = config.upstreams or any(each.backend for each in config.resources)
    if needs_extra and not (find_spec("authlib") and find_spec("httpx2")):
        hint = "Install this package with its extra: [upstream]."
        yield Error(
            "UPSTREAMS and BACKEND need Authlib and httpx2.", hint=hint, id="mcp_oauth.E004"
        )
    sees_customer = any(hooks.asks_for(config.can_authorize, n) for n in ("params", "resource"))
    # A customer's schema has none but its own users.
    settled = {config.issuers.placeholder} if tenancy.has_users_in_each_schema() else set()
    if any(set(each.placeholders) - settled for each in config.patterns) and not sees_customer:
        yield Warning(
            "A resource has a placeholder, and any user can connect to any customer's URL.",
            hint="Set CAN_AUTHORIZE to a function that names `params`, and checks it.",
            id="mcp_oauth.W010",
        )
    for url, document in config.pinned_documents.items():
        if problem := _problem_with_pin(url, document):
            message = f"The pinned document {url!r} is not valid."
            yield Error(message, hint=problem, id="mcp_oauth.E005")


def _issuers(config: conf.Config) -> Iterator[CheckMessage]:
    for issuer in config.trusted_issuers.values():
        try:
            if issuer.jwks:
                public_keys.usable_keys(issuer.jwks)
        except ValueError as error:
            message = f"The JWKS of the trusted issuer {issuer.name!r} is not valid."
            yield Error(message, hint=str(error), id="mcp_oauth.E006")


def _problem_with_pin(url: str, document: object) -> str:
    try:
        if isinstance(document, dict) and "keys" in document and "client_id" not in document:
            public_keys.usable_keys(document)
            return "" if uris.origin(url).startswith("https://") else "It is no https URL."
        documents.read_pinned(url, document)
    except Refusal as refusal:
        return refusal.detail
    except ValueError as error:
        return str(error)
    return "" if documents.is_document_url(url) else "It is no https URL with a path."


def _lifetimes(config: conf.Config) -> Iterator[CheckMessage]:
    for key, low, high in (
        ("ACCESS_TOKEN_SECONDS", 60, 30 * DAY),
        ("REFRESH_TOKEN_SECONDS", int(max(config.access_token_seconds, 3600)), 366 * DAY),
        ("CODE_SECONDS", 30, 600),
        ("REFRESH_GRACE_SECONDS", 0, 3600),
    ):
        if not low <= getattr(config, key.lower()) <= high:
            hint = f"Use {low} to {high} seconds, or silence this check."
            yield Warning(f"{key} is outside its usual range.", hint=hint, id="mcp_oauth.W005")
