"""Reading a request's body within a limit."""

from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, RawPostDataException, UnreadablePostError

from mcp_oauth.errors import Refusal
from mcp_oauth.reasons import Reason


def read_body(request: HttpRequest, limit: int | None = None) -> bytes:
    """Without a limit of its own, Django's DATA_UPLOAD_MAX_MEMORY_SIZE applies."""
    too_large = Refusal(Reason.REQUEST_TOO_LARGE, f"The limit is {limit} bytes." if limit else "")
    try:
        if limit and int(request.META.get("CONTENT_LENGTH") or 0) > limit:
            raise too_large
        body = request.body
    except RequestDataTooBig:
        raise too_large from None
    except (ValueError, UnreadablePostError, RawPostDataException):
        raise Refusal(Reason.MALFORMED_REQUEST, "The body cannot be read.") from None
    if limit and len(body) > limit:
        raise too_large
    return body
