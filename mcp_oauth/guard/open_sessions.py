"""An MCP session that began with no token belongs to the first caller who signs in to it.

Clients keep the id that they got at first, so the claim has to be stored. The id has a seal that
expires before any claim on it does.
"""

import json
import re
import secrets
from datetime import timedelta

from django.utils import timezone
from django.utils.crypto import constant_time_compare

from mcp_oauth.conf import Resource
from mcp_oauth.http.responses import outage_as_refusal
from mcp_oauth.models import atomic
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import derived_secrets
from mcp_oauth.storage.throttle import Limit, Memo
from mcp_oauth.tokens.access import Access

_LIFETIME = timedelta(days=30)
_CLAIM_SECONDS = (_LIFETIME + timedelta(days=1)).total_seconds()  # Workers' clocks may differ.
_claims = Limit("claims on an MCP session", 1, _CLAIM_SECONDS)
_owners = Memo("owner of an MCP session", _CLAIM_SECONDS)
_SEALED = re.compile(r"(?P<signed>(?P<id>.*)\.(?P<ends>[0-9]{1,12})~\w+)~(?P<signature>[^.~]+)")


def owner_of(access: Access) -> list[object]:
    return [str(access.user.pk), access.client_id, access.context]


def seal(session_id: str, resource: Resource) -> str:
    ends = int((timezone.now() + _LIFETIME).timestamp())
    signed = f"{session_id}.{ends}~{secrets.token_hex(8)}"
    return f"{signed}~{_signatures(signed, resource)[0]}"


def is_sealed(given: str) -> bool:
    return _SEALED.fullmatch(given) is not None


def enter(given: str, access: Access | None, resource: Resource) -> str:
    """The server's own id, if this caller may use the session. It uses the database."""
    parts = _SEALED.fullmatch(given)
    if parts is None or int(parts["ends"]) <= timezone.now().timestamp():
        raise Refusal(Reason.FOREIGN_SESSION)
    expected = _signatures(parts["signed"], resource)
    if not any(constant_time_compare(parts["signature"], each) for each in expected):
        raise Refusal(Reason.FOREIGN_SESSION)
    with outage_as_refusal():
        may_enter = _claim(parts["signed"], access) if access else not _claims.wait(parts["signed"])
    if not may_enter:
        raise Refusal(Reason.FOREIGN_SESSION)
    return parts["id"]


def _claim(session: str, access: Access) -> bool:
    owner = json.dumps(owner_of(access), sort_keys=True)
    if _owners.when(session, owner):
        return True
    with atomic():  # So that the owner's next request finds both rows, or waits for them.
        if _claims.take(session):
            _owners.note(session, owner)
    return _owners.when(session, owner) is not None


def _signatures(signed: str, resource: Resource) -> list[str]:
    return derived_secrets(json.dumps(["open MCP session", resource.url, signed]))
