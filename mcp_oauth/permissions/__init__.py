"""What a connection may do: its scopes and its context."""
