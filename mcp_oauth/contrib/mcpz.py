"""django-mcpz."""

from collections.abc import Callable, Mapping, Sequence

from django.http import HttpRequest, HttpResponse

from mcp_oauth.guard.core import Admission, Guard

__all__ = ["bearer_auth"]


def bearer_auth(
    *,
    scopes: Sequence[str] = (),
    resource: str | None = None,
    tools: Mapping[str, Sequence[str]] | None = None,
    public_tools: Sequence[str] | None = None,
) -> Callable[[HttpRequest], HttpResponse | None]:
    """For `MCPServer(auth=bearer_auth())`. The arguments are those of `protect`.

    This hook never sees the tool's response. For CORS, sliding JWTs or upstream errors, put
    `protect` round the server instead.
    """
    guard = Guard(
        scopes=scopes,
        resource=resource,
        tools=tools,
        public_tools=public_tools,
        can_set_headers=False,
    )

    def auth(request: HttpRequest) -> HttpResponse | None:
        outcome = guard.admit(request)
        return None if isinstance(outcome, Admission) else outcome

    auth.mcp_oauth_guard = guard  # type: ignore[attr-defined]  # For the system checks.
    return auth
