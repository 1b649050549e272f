"""django-ninja."""

import inspect
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing
from functools import partial, wraps
from typing import Any, cast

from asgiref.sync import iscoroutinefunction
from django.core.exceptions import ImproperlyConfigured
from django.http import HttpRequest
from ninja.decorators import decorate_view
from ninja.operation import Operation
from ninja.signature.utils import get_typed_signature
from ninja.utils import contribute_operation_callback

from mcp_oauth.guard.core import Guard
from mcp_oauth.guard.decorator import guarded_by

__all__ = ["protect"]

View = Callable[..., Any]


def protect(view: View | None = None, /, **options: Any) -> View:
    """For an operation, below `@api.post`. It takes what `guard.protect` takes.

    It goes round the whole operation, so the token is checked before Ninja reads the body, and
    our headers go on the response that Ninja makes.
    """
    guard = Guard(**options)

    def decorate(view: View) -> View:
        if hasattr(view, "_ninja_operation"):  # From here, only the last could be guarded.
            raise ImproperlyConfigured("Put @protect below all of Ninja's route decorators.")
        view = _only_if_admitted(guard, view)
        contribute_operation_callback(view, _take_preflights)
        return decorate_view(partial(guarded_by, guard))(view)

    return decorate(view) if view else decorate


def _only_if_admitted(guard: Guard, view: View) -> View:
    """Ninja learns of the guard from an attribute, which another decorator may have dropped."""

    def checked(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        if not guard.has_admitted(request):
            raise ImproperlyConfigured(
                "Ninja did not see @protect. A decorator above it must use functools.wraps, and "
                "a plain Django view needs mcp_oauth.guard.protect."
            )
        return view(request, *args, **kwargs)

    async def coroutine(request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return await checked(request, *args, **kwargs)

    async def generator(request: HttpRequest, *args: Any, **kwargs: Any) -> AsyncIterator[Any]:
        async with aclosing(checked(request, *args, **kwargs)) as items:
            async for item in items:
                yield item

    wrapper: Any = coroutine if iscoroutinefunction(view) else checked
    wrapper = wraps(view)(generator if inspect.isasyncgenfunction(view) else wrapper)
    # Ninja would look for the names in string annotations here, and not in the view's module.
    wrapper.__signature__ = get_typed_signature(view)
    return cast(View, wrapper)


def _take_preflights(operation: Operation) -> None:
    """Ninja would answer them with 405."""
    if "OPTIONS" not in operation.methods:
        operation.methods = [*operation.methods, "OPTIONS"]
