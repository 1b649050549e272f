"""What the site's settings add to each tool call: CAN_CALL, CALL_LIMITS and the log."""

import time
from datetime import timedelta
from typing import Self

from django.contrib.auth.models import AnonymousUser
from django.http import HttpRequest
from django.utils import timezone
from django.utils.functional import Promise

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.guard import quotas
from mcp_oauth.guard.foresight import attributes_of
from mcp_oauth.guard.outcomes import Outcomes
from mcp_oauth.guard.tools import Calls
from mcp_oauth.host import afterwards, hooks, runtime
from mcp_oauth.host.tenancy import Home
from mcp_oauth.http.peer import address_of
from mcp_oauth.models import TokenFamily, ToolCall
from mcp_oauth.models.call import LONGEST_TOOL_NAME
from mcp_oauth.models.users import key_of
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import call_log
from mcp_oauth.strings.secrecy import masked_name
from mcp_oauth.strings.text import printable
from mcp_oauth.tokens.access import Access, access_of
from mcp_oauth.tokens.verification import TokenRecord

_KEY = "_mcp_oauth_oversight"


def judges_calls() -> bool:
    """Then a body that cannot be read is refused. The log alone never refuses anything."""
    return bool(get_config().can_call or get_config().call_limits)


class Oversight:
    """One for a request, however many guards it passes."""

    def __init__(
        self,
        resource: Resource,
        calls: Calls,
        token: TokenRecord | Access | None,
        request: HttpRequest,
    ) -> None:
        self._request, self._home = request, Home.current()
        self._began, self._began_at = timezone.now(), time.monotonic()
        self._access, self._connection = _caller(token, resource)
        self._calls, self._tools = calls.of_tools, calls.tools
        self._verdicts: dict[str, object] = {}
        self._is_judged = False
        self.outcomes = Outcomes(self._calls) if self._calls and call_log.is_wanted() else None

    def begin(self) -> None:
        attributes_of(self._request)[_KEY] = self
        if self.outcomes:
            afterwards.at_end(self._record)

    @classmethod
    def of(cls, request: HttpRequest) -> Self | None:
        return attributes_of(request).get(_KEY)

    def judge(self) -> None:
        if self._is_judged:
            return
        self.require_tools(self._tools)
        if self._calls and get_config().call_limits:
            about = (self._access, self._connection, address_of(self._request))
            try:
                runtime.outside_transaction(quotas.spend, len(self._calls), *about)
            except Refusal as refusal:
                raise self._about_caller(refusal) from None
        self._is_judged = True

    def require_tools(self, tools: list[str]) -> None:
        for tool in tools:
            if (verdict := self._verdict_on(tool)) is not True:
                words = str(verdict) if isinstance(verdict, str | Promise) else ""
                raise self._about_caller(Refusal(Reason.CALL_NOT_PERMITTED, words))

    def may_list(self, tool: str) -> bool:
        try:
            return self._verdict_on(tool) is True
        except Refusal:  # The hook failed, which has been logged.
            return False

    def _verdict_on(self, tool: str) -> object:
        if (hook := get_config().can_call) is None:
            return True
        if tool not in self._verdicts:
            with self._home.entered():
                self._verdicts[tool] = hooks.call(hook, access=self._access, tool=tool)
        return self._verdicts[tool]

    def _about_caller(self, refusal: Refusal) -> Refusal:
        access = self._access
        return refusal.about(access.client_id, access.family_id, access.user.pk)

    def _record(self) -> None:
        assert self.outcomes  # noqa: S101
        access = self._access
        rows = [
            ToolCall(
                created=self._began,
                tool=printable(masked_name(call.tool or ""), LONGEST_TOOL_NAME),
                outcome=str(ended.outcome),
                reason=ended.reason,
                duration=timedelta(seconds=ended.at - self._began_at),
                resource=access.resource,
                client_id=access.client_id,
                family_id=access.family_id,
                user_id=None if access.user.pk is None else key_of(access.user),
            )
            for call, ended in zip(self._calls, self.outcomes.at_the_end(), strict=True)
        ]
        with self._home.entered():
            call_log.record(rows, self._request, address_of(self._request))


def outcomes_of(request: HttpRequest) -> Outcomes | None:
    """None unless the request has calls to record."""
    oversight = Oversight.of(request)
    return oversight.outcomes if oversight else None


def _caller(token: TokenRecord | Access | None, resource: Resource) -> tuple[Access, str]:
    """Who calls, and what counts as their connection. A public call's Access names nobody."""
    if token is None:
        params = dict(resource.params)
        return Access(AnonymousUser(), "", [], resource.url, None, None, params=params), ""
    access = token if isinstance(token, Access) else access_of(token, resource)
    # Each token that a client gets for itself is a new family, which must not be a new allowance.
    if isinstance(token, Access) or token.grant == TokenFamily.Grant.CLIENT_CREDENTIALS:
        return access, repr((access.client_id, access.user.pk, access.resource))
    return access, str(access.family_id)
