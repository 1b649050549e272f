"""Public: the user's token at an upstream provider.

The names load on first use, so that `mcp_oauth.upstream.remote` works without a Django project.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mcp_oauth.upstream.results import (
    Credential,
    NoRefreshToken,
    ProviderUnavailable,
    RefreshFailed,
    SessionEnded,
    SessionNotFound,
    UpstreamError,
)

if TYPE_CHECKING:
    from mcp_oauth.upstream.service import aget_valid_token, get_valid_token

__all__ = [
    "Credential",
    "NoRefreshToken",
    "ProviderUnavailable",
    "RefreshFailed",
    "SessionEnded",
    "SessionNotFound",
    "UpstreamError",
    "aget_valid_token",
    "get_valid_token",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.service"), name)
