"""The one way in which a bearer token is judged."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any
from uuid import UUID

from django.contrib.auth import get_user_model
from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.host import tenancy
from mcp_oauth.models import Token, TokenFamily, policy
from mcp_oauth.models.orm import Param, PreparedValues, columns_of, take_instance
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import digest

_MOST_PARAMETERS = 10_000
_BEARER_KINDS = ("", Token.Kind.ACCESS.value, Token.Kind.API_KEY.value)


@dataclass(slots=True)
class TokenRecord:
    """What the guard needs to know of a token, its family, its client and its user."""

    user: User | None
    id: int
    kind: str
    client_id: str
    scope: str
    generation: int
    signing_key_id: str
    created: datetime
    expires: datetime | None
    used_at: datetime | None
    revoked_at: datetime | None
    last_used_at: datetime | None
    family_id: UUID
    application_id: int | None
    grant: str = field(metadata={"path": "family__grant"})
    resource: str = field(metadata={"path": "family__resource"})
    tsid: UUID | None = field(metadata={"path": "family__tsid"})
    context: dict[str, Any] | None = field(metadata={"path": "family__context"})
    unused_generation: int | None = field(metadata={"path": "family__unused_generation"})
    family_revoked_at: datetime | None = field(metadata={"path": "family__revoked_at"})
    client_disabled: bool | None = field(metadata={"path": "application__disabled"})
    client_last_used_at: datetime | None = field(metadata={"path": "application__last_used_at"})
    refresh_reuse: str | None = field(metadata={"path": "application__refresh_reuse"})
    tool_challenges: bool | None = field(metadata={"path": "application__tool_challenges"})
    sliding_expiry: bool | None = field(metadata={"path": "application__sliding_expiry"})
    access_token_seconds: int | None = field(metadata={"path": "application__access_token_seconds"})

    @property
    def is_forgiven(self) -> bool:
        return policy.is_forgiven(self.refresh_reuse)

    def refusal(self, reason: Reason, detail: str = "") -> Refusal:
        return Refusal(reason, detail).about(
            self.client_id, self.family_id, self.user and self.user.pk
        )


_PATHS = [each.metadata.get("path", each.name) for each in fields(TokenRecord)[1:]]
# A matching digest proves that we issued the token, so no signature is checked here.
_find = PreparedValues(
    lambda: Token.objects.filter(token_checksum=Param("checksum")),
    lambda: [*columns_of(get_user_model(), through="user"), *_PATHS],
)


def verify(presented: str, is_audience: Callable[[Resource], bool]) -> TokenRecord:
    """The token's record, if it is good and `is_audience` accepts its resource."""
    tenancy.require_own_users()
    row = _find(checksum=digest(presented))
    token = TokenRecord(take_instance(get_user_model(), row), *row) if row else None
    if token is None or token.kind not in _BEARER_KINDS:
        raise Refusal(Reason.TOKEN_UNKNOWN)
    if reason := _fault(token, is_audience):
        raise token.refusal(reason)
    return token


def _fault(token: TokenRecord, is_audience: Callable[[Resource], bool]) -> Reason | None:
    if token.revoked_at or token.family_revoked_at:
        return Reason.TOKEN_REVOKED
    if token.expires and token.expires <= timezone.now():
        return Reason.TOKEN_SUPERSEDED if token.used_at else Reason.TOKEN_EXPIRED
    if token.client_disabled:
        return Reason.TOKEN_SUSPENDED
    if token.user and not token.user.is_active:
        return Reason.TOKEN_SUSPENDED
    resource = get_config().resource(token.resource)
    if resource is None or not is_audience(resource):
        return Reason.WRONG_AUDIENCE
    return None


def still_standing(family_ids: Collection[UUID]) -> set[UUID]:
    """Those of the families that are neither gone, revoked nor suspended."""
    families = TokenFamily.objects.unrevoked().exclude(client__disabled=True).select_related("user")
    ids, standing = list(family_ids), set()
    for start in range(0, len(ids), _MOST_PARAMETERS):
        found = families.filter(pk__in=ids[start : start + _MOST_PARAMETERS])
        standing |= {each.pk for each in found if each.user is None or each.user.is_active}
    return standing
