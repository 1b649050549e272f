"""Which resource is this? One value type, and one resolver that everything asks."""
