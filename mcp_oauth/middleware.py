"""Public: `GuardMiddleware`."""

from collections.abc import Callable
from typing import Any

from asgiref.sync import iscoroutinefunction, markcoroutinefunction
from django.http import HttpRequest, HttpResponse, HttpResponseBase
from django.urls import resolve

from mcp_oauth.guard.core import Guard
from mcp_oauth.guard.finding import guard_for
from mcp_oauth.guard.foresight import Foresight
from mcp_oauth.guard.oversight import outcomes_of
from mcp_oauth.guard.responses import observe
from mcp_oauth.host import middleware, runtime
from mcp_oauth.http.responses import json_refusal
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason

__all__ = ["GuardMiddleware"]


class GuardMiddleware:
    """Runs a guarded route's guard early, so that later middleware sees the token's user.

    It does nothing on any other route. List it right after Django's AuthenticationMiddleware.
    """

    sync_capable = async_capable = True

    def __init__(self, get_response: Callable[[HttpRequest], Any]) -> None:
        self.get_response = get_response
        self.is_needed = bool(middleware.own_after_guard())
        self.is_async = iscoroutinefunction(get_response)
        if self.is_async:
            markcoroutinefunction(self)

    def __call__(self, request: HttpRequest) -> Any:
        if self.is_async:
            return self._acall(request)
        view, guard = self._route_of(request)
        is_async_view = iscoroutinefunction(view)
        if guard is None or (is_async_view and runtime.is_under_gevent()):  # That view refuses.
            return self.get_response(request)
        if is_async_view:  # It may wait for long, with no use for a connection.
            refusal = runtime.giving_back(self._admit, guard, request, pooled_only=True)
        else:
            refusal = self._admit(guard, request)
        if refusal:
            return refusal
        response = self.get_response(request)
        observe(outcomes_of(request), response)  # For the adapters that never see it.
        return self._bypassed(request) if _went_round_guard(request, response) else response

    async def _acall(self, request: HttpRequest) -> Any:
        _view, guard = self._route_of(request)
        if guard is None:
            return await self.get_response(request)
        refusal = await runtime.in_request_thread(self._admit, guard, request, pooled_only=True)
        if refusal:
            return refusal
        response = await self.get_response(request)
        observe(outcomes_of(request), response)
        if _went_round_guard(request, response):
            return await runtime.in_request_thread(self._bypassed, request)
        return response

    def process_view(
        self, request: HttpRequest, view: Callable[..., Any], args: Any, kwargs: Any
    ) -> HttpResponse | None:
        """Later middleware may have sent the request, with the token's user, somewhere else."""
        foresight = Foresight.of(request)
        if foresight and foresight.admission and guard_for(view, request) is None:
            return self._bypassed(request)
        return None

    def _route_of(self, request: HttpRequest) -> tuple[Any, Guard | None]:
        Foresight(is_needed=self.is_needed).leave_on(request)
        try:
            view = resolve(request.path_info, getattr(request, "urlconf", None)).func
        except Exception:  # Not only a 404: a path converter may count on later middleware.
            return None, None
        return view, guard_for(view, request)

    @staticmethod
    def _bypassed(request: HttpRequest) -> HttpResponse:
        detail = "Middleware or a wrapper sent the request somewhere other than its guarded view."
        return json_refusal(request, Refusal(Reason.MIDDLEWARE_BYPASSED, detail))

    @staticmethod
    def _admit(guard: Guard, request: HttpRequest) -> HttpResponse | None:
        Foresight.take_from(request)
        outcome = guard.admit(request)
        if isinstance(outcome, HttpResponse):
            return outcome
        Foresight(admission=outcome).leave_on(request)
        return None


def _went_round_guard(request: HttpRequest, response: HttpResponseBase) -> bool:
    """Anything else may turn the token's user away, and must not serve them."""
    return response.status_code < 300 and Foresight.of(request) is not None
