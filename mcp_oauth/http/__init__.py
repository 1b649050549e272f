"""HTTP that the endpoints and the guard have in common."""
