"""Issuing, rotating, verifying, revoking and reaping. Only this package changes token state.

Whatever adds a token to a family, or ends one, first writes to the family's row. That orders
refreshes, slides and revocations on every database, with one lock order and so no deadlock.
"""
