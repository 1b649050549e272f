"""Reading a request's body within a limit."""

from django.conf import settings
from django.core.exceptions import RequestDataTooBig
from django.http import HttpRequest, RawPostDataException, UnreadablePostError

from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason


def read_body(
    request: HttpRequest, limit: int | None = None, *, may_be_parsed: bool = False
) -> bytes:
    """Without a limit of its own, Django's DATA_UPLOAD_MAX_MEMORY_SIZE applies."""
    try:
        if limit and int(request.META.get("CONTENT_LENGTH") or 0) > limit:
            raise too_large(limit)
        body = request.body
    except RequestDataTooBig:
        raise too_large() from None
    except (ValueError, UnreadablePostError, RawPostDataException) as error:
        if may_be_parsed and isinstance(error, RawPostDataException):  # By the host's middleware.
            return b""
        raise Refusal(Reason.MALFORMED_REQUEST, "The body cannot be read.") from None
    if limit and len(body) > limit:
        raise too_large(limit)
    return body


def too_large(limit: int | None = None) -> Refusal:
    limit = limit or settings.DATA_UPLOAD_MAX_MEMORY_SIZE
    return Refusal(Reason.REQUEST_TOO_LARGE, f"The limit is {limit} bytes.")
