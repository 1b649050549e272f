"""The part of the normalising layer that reads how a client identifies itself."""

import base64
from urllib.parse import unquote, unquote_plus

from django.http import HttpRequest

from mcp_oauth.clients import assertions
from mcp_oauth.clients.authentication import Credentials
from mcp_oauth.errors import Refusal
from mcp_oauth.reasons import Reason
from mcp_oauth.views.params import Params, malformed, plain


def credentials_of(request: HttpRequest, params: Params) -> Credentials:
    """A secret may travel either way, whichever the client registered for."""
    basic_id, basic_secret = _basic(request)
    body_id, body_secret = params.get("client_id"), params.get("client_secret")
    assertion = params.get("client_assertion")
    if assertion and params.get("client_assertion_type") not in (None, assertions.ASSERTION_TYPE):
        raise Refusal(Reason.BAD_ASSERTION, "client_assertion_type is not jwt-bearer.")
    # RFC 6749 §2.3.1 has both parts of Basic percent-encoded, which many clients skip.
    spellings = [basic_id] if basic_id.startswith("https://") else [unquote(basic_id), basic_id]
    ids = [plain("client_id", each) for each in spellings if each]
    secrets = [each for each in (unquote_plus(basic_secret), basic_secret) if each]
    if (ids and body_id not in (None, *ids)) or (secrets and body_secret not in (None, *secrets)):
        raise malformed("The Authorization header and the form disagree.")
    client_id = body_id or next(iter(ids), None)
    if assertion and not client_id:
        client_id = assertions.claimed_client_id(assertion)
    if not client_id:
        raise Refusal(Reason.MISSING_PARAMETER, "Send client_id.")
    return Credentials(
        client_id, (body_secret,) if body_secret else tuple(dict.fromkeys(secrets)), assertion
    )


def _basic(request: HttpRequest) -> tuple[str, str]:
    words = request.META.get("HTTP_AUTHORIZATION", "").split()
    if not words or words[0].lower() != "basic":  # Some clients leave their Bearer header on.
        return "", ""
    try:
        decoded = base64.b64decode("".join(words[1:]) + "==", altchars=b"-_").decode()
    except ValueError:
        raise Refusal(Reason.WRONG_SECRET, "The Authorization header cannot be read.") from None
    split = decoded.rpartition if decoded.startswith("https://") else decoded.partition
    client_id, _, secret = split(":")
    return client_id.strip(), secret.strip()
