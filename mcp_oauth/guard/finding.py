"""Finding a view's guard from outside, for the system checks and GuardMiddleware."""

import inspect
from typing import Any

from django.http import HttpRequest

from mcp_oauth.guard.core import Guard
from mcp_oauth.http.credentials import offers_token

_DRF_STEPS = ("get_authenticators", "perform_authentication")


def guards_of(view: Any) -> list[Guard]:
    """Those that let nothing by. Before another DRF class, ours does, so the view is anything."""
    classes = _authentication_classes(view)
    return [*_attached(view, "POST"), *_of_drf(view, classes[-1:])]


def guard_for(view: Any, request: HttpRequest) -> Guard | None:
    """The guard that is sure to judge this request before the view does anything."""
    if leads_to := getattr(view, "mcp_oauth_leads_to", None):  # The gateway's route.
        view = leads_to(request)
    classes = _authentication_classes(view) if _follows_its_classes(view) else []
    deciding = classes[:1] if len(classes) == 1 or offers_token(request) else []
    deciding = [each for each in deciding if hasattr(each, "guard_for") and each.is_foreseeable()]
    # DRF would authenticate before it came to a guarded method.
    method = "" if hasattr(view, "cls") else str(request.method)
    return next(iter([*_attached(view, method), *_of_drf(view, deciding)]), None)


def _follows_its_classes(view: Any) -> bool:
    steps = (getattr(getattr(view, "cls", None), name, None) for name in _DRF_STEPS)
    return all(getattr(each, "__module__", "").startswith("rest_framework.") for each in steps)


def _attached(view: Any, method: str) -> list[Guard]:
    view_class = getattr(view, "view_class", None)
    name = "get" if method == "HEAD" and not hasattr(view_class, "head") else method.lower()
    handler = getattr(view_class, name, None)
    hook = getattr(view, "auth", None)  # django-mcpz's
    holders = [view, hook, *_ninja_operations(view, method), handler]
    found = (getattr(each, "mcp_oauth_guard", None) for each in holders)
    return [each for each in found if isinstance(each, Guard)]


def _ninja_operations(view: Any, method: str) -> list[Any]:
    if not (inspect.isfunction(view) and view.__module__ == "ninja.operation"):
        return []
    owner = inspect.getclosurevars(view).nonlocals.get("self")
    return [each.run for each in getattr(owner, "operations", ()) if method in each.methods][:1]


def _authentication_classes(view: Any) -> list[Any]:
    classes = _drf_option(view, "authentication_classes")
    return list(classes) if isinstance(classes, list | tuple) else []


def _drf_option(view: Any, name: str) -> Any:
    given = getattr(view, "initkwargs", None) or {}
    return given.get(name, getattr(getattr(view, "cls", None), name, None))


def _of_drf(view: Any, classes: list[Any]) -> list[Guard]:
    ours = (each for each in classes if hasattr(each, "guard_for"))
    return [each.guard_for(_drf_option(view, "required_scopes")) for each in ours]
