"""What the host lends us: its hooks, its threads and connections, and the optional libraries."""
