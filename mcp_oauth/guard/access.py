"""What a guarded view finds in request.auth."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self
from uuid import UUID

from django.contrib.auth.models import AnonymousUser
from django.utils import timezone

from mcp_oauth.conf import Resource
from mcp_oauth.errors import SessionEnded
from mcp_oauth.models import Token
from mcp_oauth.scopes import with_implied


@dataclass
class Access:
    """Public. It holds no token, so it is safe to log."""

    user: Any
    client_id: str
    scopes: list[str]
    resource: str
    family_id: UUID
    expires_at: datetime | None
    tsid: UUID | None = None
    # MCP servers turn a tool's exception into a result. This lets the guard see it all the same.
    _ended: SessionEnded | None = field(default=None, repr=False, compare=False)
    # False where a rollback could take a rotated upstream token with it.
    _may_refresh: bool = field(default=True, repr=False, compare=False)

    @classmethod
    def _of(cls, token: Token, resource: Resource) -> Self:
        return cls(
            user=token.user or AnonymousUser(),
            client_id=token.client_id,
            scopes=with_implied(token.scope.split()),
            resource=resource.url,
            family_id=token.family_id,
            expires_at=token.expires,
            tsid=token.family.tsid,
        )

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
