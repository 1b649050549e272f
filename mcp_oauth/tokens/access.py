"""What a guarded view finds in request.auth."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any
from uuid import UUID

from django.contrib.auth.models import AnonymousUser
from django.utils import timezone

from mcp_oauth.conf import Resource
from mcp_oauth.permissions.scopes import with_implied
from mcp_oauth.tokens.verification import TokenRecord


@dataclass
class Access:
    """Public. It holds no token, so it is safe to log."""

    user: Any
    client_id: str
    scopes: list[str]
    resource: str
    family_id: UUID | None  # None for one of SITE_TOKENS.
    expires_at: datetime | None
    tsid: UUID | None = None
    context: dict[str, Any] = field(default_factory=dict)
    params: dict[str, str] = field(default_factory=dict)

    # What django-oauth-toolkit's permission classes ask of a token.

    @property
    def scope(self) -> str:
        return " ".join(self.scopes)

    def allow_scopes(self, scopes: Iterable[str] | None) -> bool:
        return set(scopes or ()) <= set(self.scopes)

    def is_expired(self) -> bool:
        return self.expires_at is not None and self.expires_at <= timezone.now()

    def is_valid(self, scopes: Iterable[str] | None = None) -> bool:
        return not self.is_expired() and self.allow_scopes(scopes)


def access_of(token: TokenRecord, resource: Resource) -> Access:
    return Access(
        user=token.user or AnonymousUser(),
        client_id=token.client_id,
        scopes=with_implied(token.scope.split()),
        resource=resource.url,
        family_id=token.family_id,
        expires_at=token.expires,
        tsid=token.tsid,
        context=token.context or {},
        params=dict(resource.params),
    )
