"""Issuing, rotating, verifying, revoking and reaping. Only this package changes token state."""
