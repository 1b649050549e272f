"""The host's MIDDLEWARE, as far as it bears on who a request's user is."""

from django.conf import settings
from django.utils.module_loading import import_string

GUARD = "mcp_oauth.middleware.GuardMiddleware"
_AUTHENTICATION = "django.contrib.auth.middleware.AuthenticationMiddleware"


def guard_index() -> int | None:
    return _index_of(GUARD)


def authentication_index() -> int | None:
    return _index_of(_AUTHENTICATION)


def own_after_guard() -> list[str]:
    index = guard_index()
    return [] if index is None else _own(index, None)


def own_that_miss_the_token() -> list[str]:
    """Those that run after Django's authentication, and before any guard."""
    index = authentication_index()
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
