"""What django-oauth-toolkit offers for fetching. Before 3.4 it has no fetcher, and no limits."""

from typing import Any

from oauth2_provider.settings import oauth2_settings

# Its own defaults, for EGRESS_PROXY where it has none.
_LIMITS = {
    "CIMD_FETCH_TIMEOUT_SECONDS": 5,
    "CIMD_MAX_DOCUMENT_SIZE": 16 * 1024,
    "CIMD_METADATA_MIN_AGE_SECONDS": 300,
    "CIMD_METADATA_MAX_AGE_SECONDS": 86400,
}


def limit(name: str) -> int:
    value: int = getattr(oauth2_settings, name, _LIMITS[name])
    return value


def has_fetcher() -> bool:
    return "CIMD_METADATA_FETCHER" in oauth2_settings.defaults


def fetch(url: str) -> Any:
    return oauth2_settings.CIMD_METADATA_FETCHER().fetch(url)
