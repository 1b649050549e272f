from django.conf import settings
from django.db import models
from oauth2_provider.models import AbstractGrant

from mcp_oauth.models.base import OwnFieldsOnly
from mcp_oauth.models.client import Client
from mcp_oauth.models.family import TokenFamily
from mcp_oauth.models.orm import PrimaryQuerySet
from mcp_oauth.models.permit import Permit


class AuthorizationCode(OwnFieldsOnly, AbstractGrant):
    """`code` holds a digest. A code that has a family is spent."""

    id = models.BigAutoField(primary_key=True)
    code = models.CharField(max_length=255, unique=True)
    user = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.CASCADE, related_name="%(app_label)s_%(class)s"
    )
    application = models.ForeignKey(Client, models.CASCADE, related_name="codes")  # type: ignore[assignment]
    family = models.ForeignKey(TokenFamily, models.CASCADE, null=True, related_name="codes")
    redirect_uri = models.TextField()
    resource = models.JSONField(default=list)
    scope = models.TextField(blank=True)
    code_challenge = models.CharField(max_length=128, default="")
    code_challenge_method = models.CharField(max_length=10, default="")
    nonce = models.CharField(max_length=255, default="")
    claims = models.TextField(blank=True)
    created = models.DateTimeField(auto_now_add=True)
    updated = models.DateTimeField(auto_now=True)
    expires = models.DateTimeField()
    tsid = models.UUIDField(null=True)
    context = models.JSONField(null=True)
    first_request = models.JSONField(null=True)

    objects = PrimaryQuerySet["AuthorizationCode"].as_manager()

    class Meta:
        default_permissions = ()
        indexes = [models.Index(fields=["expires"], name="mcp_code_expires")]

    @property
    def permit(self) -> Permit:
        return Permit.from_columns(self.resource[0], self.scope, self.context, self.first_request)

    def family_to_be(self, grant: str = TokenFamily.Grant.AUTHORIZATION_CODE) -> TokenFamily:
        """The family that redeeming it would begin."""
        return TokenFamily(
            grant=grant,
            user_id=self.user_id,
            client=self.application,
            tsid=self.tsid,
            **self.permit.as_columns(),
        )
