control_socket_disable = True


def when_ready(server):
    """Import the views before forking, so that all workers are ready for a race at once."""
    from django.urls import get_resolver

    assert get_resolver().url_patterns
