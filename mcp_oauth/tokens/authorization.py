"""From a client's request to a stored consent, by redirect or for a device."""

import json
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, Self
from uuid import UUID

from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import AuthorizationCode, Client, atomic
from mcp_oauth.models.permit import Permit
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.tokens import endings, locks, passwords

HINTED = "hinted_subject"  # Among `id_claims`, as far as a provider who is the login.


@dataclass(frozen=True)
class Authorization:
    """What a client asks a user for, checked. Its permit changes as the user answers."""

    client: Client
    resource: Resource
    permit: Permit
    redirect_uri: str = ""
    code_challenge: str = ""
    id_claims: dict[str, Any] | None = None  # `nonce` and `auth_time`, for the ID token.
    device: str = ""  # The digest of a device code. Then there is no redirect and no challenge.

    @property
    def scopes(self) -> list[str]:
        return self.permit.scopes

    def permitting(self, **changes: Any) -> Self:
        return replace(self, permit=replace(self.permit, **changes))


def require_hinted(subject: str | None, user: User) -> None:
    """OpenID Connect Core §3.1.2.2."""
    if subject not in (None, str(user.pk)):
        raise Refusal(Reason.LOGIN_REQUIRED, "id_token_hint names another user.")


def mark_authorized(client: Client) -> None:
    """From here on the reaper leaves this client alone, unless it has just been quicker."""
    if client.authorized_at is None:
        marked = Client.objects.filter(pk=client.pk).update(authorized_at=timezone.now())
        if not marked:
            raise Refusal(Reason.UNKNOWN_CLIENT)


def store_consent(code_digest: str, allowed: Authorization, user: User, tsid: UUID | None) -> None:
    id_claims = dict(allowed.id_claims or {})
    require_hinted(id_claims.pop(HINTED, None), user)
    code = AuthorizationCode(
        code=code_digest,
        application=allowed.client,
        user=user,
        redirect_uri=allowed.redirect_uri,
        code_challenge=allowed.code_challenge,
        code_challenge_method="S256",
        expires=timezone.now() + timedelta(seconds=get_config().code_seconds),
        tsid=tsid,
        claims=json.dumps(id_claims) if id_claims else "",
        **allowed.permit.as_columns() | {"resource": [allowed.resource.url]},
    )
    given_at = allowed.permit.given_at
    with atomic():
        locks.hold_user(code.user_id)
        # The session was checked a moment ago, and a new password may have ended it since.
        if passwords.has_changed_since_read(user):
            raise Refusal(Reason.CONSENT_WITHDRAWN, "The user's password changed.")
        if given_at and endings.has_ended(code.family_to_be(), given_at):
            raise Refusal(Reason.CONSENT_WITHDRAWN)
        code.save(force_insert=True)
        granted, remark = f"{allowed.resource.url}: {code.scope}", allowed.permit.remark
        detail = f"{granted[:300]} {remark}" if remark else granted  # A detail's end is cut off.
        client_id = allowed.client.client_id
        audit.record(audit.Kind.CONSENT, "consented", detail, client_id=client_id, user=user)
