"""Middleware that gives a request another URLconf, which no check can then see."""

import inspect
import re
from contextlib import suppress

from django.conf import settings
from django.utils.module_loading import import_string

_ASSIGNMENT = re.compile(r"\.urlconf\s*=(?!=)|setattr\(\w+, .urlconf.,")


def middleware() -> str | None:
    """The first whose source sets `request.urlconf`. Only advice may rest on this guess."""
    return next((name for name in settings.MIDDLEWARE if _sets_urlconf(name)), None)


def _sets_urlconf(name: str) -> bool:
    with suppress(ImportError):
        found = import_string(name)
        for each in getattr(found, "__mro__", [found]):
            with suppress(OSError, TypeError):  # It has no source.
                if _ASSIGNMENT.search(inspect.getsource(each)):
                    return True
    return False
