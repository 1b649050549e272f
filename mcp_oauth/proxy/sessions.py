"""Binding a backend's Mcp-Session-Id to whoever began the session.

The backend cannot tell our users apart, so the client gets the id with a signature on it.
"""

import json

from django.utils.crypto import constant_time_compare

from mcp_oauth.conf import Resource
from mcp_oauth.guard import open_sessions
from mcp_oauth.host import runtime
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import derived_secrets
from mcp_oauth.tokens.access import Access


def for_client(session_id: str, access: Access | None, resource: Resource) -> str:
    if access is None:
        return open_sessions.seal(session_id, resource)
    return f"{session_id}.{_signatures(session_id, access, resource)[0]}"


async def for_backend(signed: str, access: Access | None, resource: Resource) -> str:
    if open_sessions.is_sealed(signed):
        work = (open_sessions.enter, signed, access, resource)
        return await runtime.in_request_thread(*work, pooled_only=True)
    session_id, _, signature = signed.rpartition(".")
    expected = _signatures(session_id, access, resource)
    if not any(constant_time_compare(signature, each) for each in expected):
        raise Refusal(Reason.FOREIGN_SESSION)
    return session_id


def _signatures(session_id: str, access: Access | None, resource: Resource) -> list[str]:
    owner = access and open_sessions.owner_of(access)
    return derived_secrets(
        json.dumps(["MCP session", resource.url, owner, session_id], sort_keys=True)
    )
