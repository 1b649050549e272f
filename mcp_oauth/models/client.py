import hashlib
import secrets
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.contrib.auth.hashers import check_password, identify_hasher
from django.core.validators import MaxValueValidator, MinValueValidator
from django.db import models
from django.utils.crypto import constant_time_compare
from django.utils.translation import gettext_lazy as _
from oauth2_provider.generators import generate_client_id
from oauth2_provider.models import AbstractApplication, ClientSecretField

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.conf.types import DEVICE_CODE, JWT_BEARER
from mcp_oauth.models import policy
from mcp_oauth.models.base import ExactCharField, OwnFieldsOnly
from mcp_oauth.models.deletion import withdraw_client_credentials
from mcp_oauth.models.orm import PrimaryQuerySet
from mcp_oauth.strings import uris
from mcp_oauth.strings.secrecy import Secret

DIGEST_PREFIX = "digest:"
SEAL = "."  # In a registration's id, it shows that the id holds the registration.
UNUSED_LIFETIME = timedelta(days=7)
_AT_MOST_TEN_YEARS = MaxValueValidator(10 * 365 * 86400)


def is_password_hash(secret: str) -> bool:
    try:
        identify_hasher(secret)
    except ValueError:
        return False
    return True


def _stored_form(secret: str) -> str:
    return DIGEST_PREFIX + hashlib.sha256(secret.encode()).hexdigest()


def _place(uri: str) -> str:
    if not (parts := uris.split(uri)):
        return ""
    host = parts.hostname or ""
    # An app's own scheme may name any host, so that host must not pass for a website.
    return host if parts.scheme in ("http", "https") else f"{parts.scheme}://{host}"


def interactive_grants() -> list[str]:
    return ["authorization_code", "refresh_token"]


class SecretField(ClientSecretField):
    """Holds the digest of a generated secret. Any other text goes through the password hasher."""

    def pre_save(self, model_instance: models.Model, add: bool) -> Any:
        secret = getattr(model_instance, self.attname)
        if not secret or secret.startswith(DIGEST_PREFIX):
            return secret
        return super().pre_save(model_instance, add)  # type: ignore[no-untyped-call]


class Client(OwnFieldsOnly, AbstractApplication):
    class AuthMethod(models.TextChoices):
        NONE = "none", _("None (public client)")
        SECRET_BASIC = "client_secret_basic", _("Secret, in the Authorization header")
        SECRET_POST = "client_secret_post", _("Secret, in the form")
        PRIVATE_KEY_JWT = "private_key_jwt", _("Signed assertion (private_key_jwt)")

    class RegistrationSource(models.TextChoices):
        MANUAL = "manual", _("Operator")
        DCR = "dcr", _("Itself")
        CIMD = "cimd", _("Document")

    class RefreshReuse(models.TextChoices):
        STRICT = "strict", _("Strict: a second use ends the connection")
        FORGIVING = "forgiving", _("Forgiving: races and lost answers are allowed for")
        SAME_ADDRESS = "same-address", _("Same address: so is a stale window on the user's device")

    id = models.BigAutoField(primary_key=True)
    name = models.CharField(_("name"), max_length=255, blank=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL,
        withdraw_client_credentials,
        null=True,
        blank=True,
        related_name="%(app_label)s_%(class)s",
        verbose_name=_("user"),
    )
    redirect_uris = models.TextField(
        _("redirect URIs"), blank=True, help_text=_("Allowed URIs list, space separated")
    )
    registration_source = models.CharField(
        _("registration source"),
        max_length=32,
        choices=RegistrationSource,
        default="manual",
    )
    cimd_expires_at = models.DateTimeField(null=True, editable=False)
    created = models.DateTimeField(_("created"), auto_now_add=True)
    updated = models.DateTimeField(_("updated"), auto_now=True)
    client_id = ExactCharField(
        _("client ID"), max_length=255, unique=True, default=generate_client_id
    )
    client_secret = SecretField(max_length=255, blank=True, editable=False)
    auth_method = models.CharField(
        _("authentication"), max_length=32, choices=AuthMethod, default=AuthMethod.SECRET_BASIC
    )
    assertion_optional = models.BooleanField(default=False, editable=False)
    jwks = models.JSONField(_("public keys (JWKS)"), default=dict, blank=True)
    jwks_uri = models.TextField(_("JWKS URL"), blank=True)
    jwks_expires_at = models.DateTimeField(null=True, editable=False)
    grant_types = models.JSONField(default=interactive_grants, blank=True)
    metadata = models.JSONField(default=dict, editable=False)

    authorized_at = models.DateTimeField(_("first authorized"), null=True, editable=False)
    last_used_at = models.DateTimeField(_("last used"), null=True, editable=False)
    disabled = models.BooleanField(
        _("disabled"), default=False, help_text=_("Its tokens stop working until it is enabled.")
    )

    allowed_resources = models.JSONField(default=list, blank=True)
    allowed_scopes = models.JSONField(default=list, blank=True)
    can_introspect = models.BooleanField(_("may introspect tokens"), default=False)
    can_fetch_upstream_tokens = models.BooleanField(_("may fetch upstream tokens"), default=False)

    access_token_seconds = models.PositiveIntegerField(
        null=True, blank=True, validators=[MinValueValidator(1), _AT_MOST_TEN_YEARS]
    )
    family_seconds = models.PositiveIntegerField(
        _("absolute lifetime in seconds"),
        null=True,
        blank=True,
        validators=[MinValueValidator(1), _AT_MOST_TEN_YEARS],
    )
    refresh_grace_seconds = models.PositiveIntegerField(
        null=True, blank=True, validators=[_AT_MOST_TEN_YEARS]
    )
    refresh_reuse = models.CharField(
        _("reuse of refresh tokens"),
        max_length=16,
        choices=RefreshReuse,
        blank=True,
        default="",
        db_default="",
    )
    sliding_expiry = models.BooleanField(null=True, blank=True)
    tool_challenges = models.BooleanField(
        _("challenges in tool results"),
        null=True,
        blank=True,
        help_text=_("Ask for more scopes in the form that ChatGPT reads, in place of a 403."),
    )
    reusable_refresh_token = models.BooleanField(
        default=False, help_text=_("Never rotate it. For confidential clients only.")
    )

    # Columns that django-oauth-toolkit's methods read, and we do not.
    client_type = models.CharField(max_length=32, editable=False)
    authorization_grant_type = models.CharField(max_length=44, editable=False)
    post_logout_redirect_uris = models.TextField(default="", editable=False)
    skip_authorization = models.BooleanField(default=False, editable=False)
    algorithm = models.CharField(max_length=5, default="", editable=False)
    allowed_origins = models.TextField(default="", editable=False)

    new_secret: str | None = None  # Between admin's saving it and showing it.

    objects = PrimaryQuerySet["Client"].as_manager()

    class Meta:
        verbose_name = _("client")
        verbose_name_plural = _("clients")
        indexes = [models.Index(fields=["authorized_at", "created"], name="mcp_client_unused")]

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.client_type = self.CLIENT_CONFIDENTIAL if self.is_confidential else self.CLIENT_PUBLIC
        self.authorization_grant_type = (
            self.GRANT_AUTHORIZATION_CODE
            if "authorization_code" in self.grant_types
            else self.GRANT_CLIENT_CREDENTIALS
        )
        super().save(*args, **kwargs)

    def clean(self) -> None:
        """DOT's rules follow the host's OAUTH2_PROVIDER; ours are in clients.operator."""

    get_absolute_url = None  # type: ignore[assignment]  # DOT's page cannot show this model.

    @property
    def is_confidential(self) -> bool:
        return self.auth_method != self.AuthMethod.NONE and not self.assertion_optional

    @property
    def uses_secret(self) -> bool:
        return self.auth_method in (self.AuthMethod.SECRET_BASIC, self.AuthMethod.SECRET_POST)

    @property
    def is_operator_made(self) -> bool:
        return self.registration_source == self.RegistrationSource.MANUAL

    @property
    def is_document(self) -> bool:
        return self.registration_source == self.RegistrationSource.CIMD

    def vouched_name(self, redirect_uri: str = "") -> str:
        """The name in VERIFIED_CLIENTS for its document, or for where this sign-in leads."""
        names = get_config().verified_clients
        own = names.get(self.client_id) if self.is_document else None
        return str(own or names.get(redirect_uri, ""))

    def is_proved_by(self, redirect_uri: str) -> bool:
        """Any program can pose as a public client with a device code, or on the user's device."""
        return self.is_confidential or bool(redirect_uri and not uris.is_on_device(redirect_uri))

    @property
    def verified_name(self) -> str:
        """For all of its connections. Anyone can list a known redirect URI beside their own."""
        others = {DEVICE_CODE, "client_credentials"}.intersection(self.grant_types)
        names = {self.vouched_name(each) for each in self.redirect_uris.split() if not others}
        return names.pop() if len(names) == 1 else self.vouched_name()

    @property
    def shown_name(self) -> str:
        return self.verified_name or self.name

    @property
    def looks(self) -> str:
        """Apps on the user's device may register anew at each start, and are known by these."""
        listed = self.redirect_uris.split()
        if self.is_operator_made or self.is_document or not all(map(uris.is_loopback, listed)):
            return self.client_id
        return repr((self.name, sorted({urlsplit(uri).path for uri in listed})))

    @property
    def whereabouts(self) -> str:
        """What tells namesakes apart: its document's host, or its redirect hosts. May be empty."""
        addresses = [self.client_id] if self.is_document else self.redirect_uris.split()
        return ", ".join(dict.fromkeys(filter(None, map(_place, addresses))))

    # Policy: the client's own value, or else the site's.

    @property
    def access_lifetime(self) -> timedelta:
        return policy.access_lifetime(self.access_token_seconds)

    @property
    def family_lifetime(self) -> timedelta | None:
        seconds = self.family_seconds or get_config().family_seconds
        return timedelta(seconds=seconds) if seconds else None

    @property
    def is_forgiven(self) -> bool:
        return policy.is_forgiven(self.refresh_reuse)

    @property
    def grace(self) -> timedelta:
        return self.grace_under(policy.refresh_reuse(self.refresh_reuse))

    @property
    def allows_for_windows(self) -> bool:
        return policy.refresh_reuse(self.refresh_reuse) == self.RefreshReuse.SAME_ADDRESS

    def grace_under(self, reuse: str) -> timedelta:
        own = self.refresh_grace_seconds
        return timedelta(seconds=get_config().grace_seconds_under(reuse) if own is None else own)

    def is_bound_to(self, resource: Resource) -> bool:
        """Whether the operator named this resource, or its pattern, for the client."""
        return get_config().is_among(resource.url, self.allowed_resources)

    def may_ask_by(self, grant_type: str) -> bool:
        """For identity assertions, the issuer and its entry in the settings choose the clients."""
        return grant_type == JWT_BEARER or grant_type in self.grant_types

    def may_use(self, resource: Resource) -> bool:
        return not self.allowed_resources or self.is_bound_to(resource)

    def generate_secret(self) -> str:
        secret = Secret(secrets.token_urlsafe(32))
        self.client_secret = _stored_form(secret)
        return secret

    def secret_matches(self, secret: str) -> bool:
        if self.client_secret.startswith(DIGEST_PREFIX):
            return constant_time_compare(self.client_secret, _stored_form(secret))
        return bool(self.client_secret) and check_password(secret, self.client_secret)
