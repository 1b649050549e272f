"""The keys that sign our JWTs, and other parties' keys that verify theirs."""
