"""Rows and querysets. Read them freely; only mcp_oauth.tokens changes token state."""

from mcp_oauth.models.call import ToolCall
from mcp_oauth.models.client import Client
from mcp_oauth.models.code import AuthorizationCode
from mcp_oauth.models.counter import Counter
from mcp_oauth.models.device import DeviceCode
from mcp_oauth.models.event import AuditEvent, Overview
from mcp_oauth.models.family import Ending, TokenFamily
from mcp_oauth.models.imported import ImportedClient, ImportedConnection, ImportedKey
from mcp_oauth.models.key import SigningKey
from mcp_oauth.models.revocation import Revocation, RevocationLock, SeenAssertion
from mcp_oauth.models.token import Token
from mcp_oauth.models.transactions import atomic, database
from mcp_oauth.models.upstream import UpstreamIdentity, UpstreamLogin, UpstreamSession

__all__ = [
    "AuditEvent",
    "AuthorizationCode",
    "Client",
    "Counter",
    "DeviceCode",
    "Ending",
    "ImportedClient",
    "ImportedConnection",
    "ImportedKey",
    "Overview",
    "Revocation",
    "RevocationLock",
    "SeenAssertion",
    "SigningKey",
    "Token",
    "TokenFamily",
    "ToolCall",
    "UpstreamIdentity",
    "UpstreamLogin",
    "UpstreamSession",
    "atomic",
    "database",
]
