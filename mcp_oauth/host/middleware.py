"""The host's MIDDLEWARE, as far as it bears on who a request's user is."""

from django.conf import settings
from django.utils.module_loading import import_string

GUARD = "mcp_oauth.middleware.GuardMiddleware"
_AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"
_REMOTE_USER = "django.contrib.auth.middleware.RemoteUserMiddleware"


def guard_index() -> int | None:
    return _index_of(GUARD)


def signing_in_after_guard() -> list[str]:
    """Django's own that would replace the token's user."""
    index = guard_index()
    later = [] if index is None else settings.MIDDLEWARE[index + 1 :]
    return [path for path in later if _is_a(path, _AUTHENTICATION) or _is_a(path, _REMOTE_USER)]


def own_after_guard() -> list[str]:
    index = guard_index()
    return [] if index is None else _own(index, None)


def own_that_miss_the_token() -> list[str]:
    """Those that run after Django's authentication, and before any guard."""
    index = _index_of(_AUTHENTICATION)
    return [] if index is None else _own(index, guard_index())


def _own(after: int, before: int | None) -> list[str]:
    listed = settings.MIDDLEWARE[after + 1 : before]
    return [path for path in listed if not path.startswith(("django.", "mcp_oauth."))]


def _index_of(base: str) -> int | None:
    return next((i for i, path in enumerate(settings.MIDDLEWARE) if _is_a(path, base)), None)


def _is_a(path: str, base: str) -> bool:
    try:
        ancestors = getattr(import_string(path), "__mro__", ())
    except ImportError:  # Django says so when it loads the list.
        return False
    return any(f"{each.__module__}.{each.__name__}" == base for each in ancestors)
