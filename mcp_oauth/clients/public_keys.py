"""The names in `keys.public_keys` that are imported from here."""

from mcp_oauth.keys.public_keys import ALGORITHMS, usable_keys

__all__ = ["ALGORITHMS", "usable_keys"]
