"""The part of the normalising layer that reads how a client identifies itself."""

import base64
from urllib.parse import unquote, unquote_plus

from django.http import HttpRequest

from mcp_oauth.clients import assertions
from mcp_oauth.clients.authentication import Credentials
from mcp_oauth.clients.lookup import first_known
from mcp_oauth.conf import get_config
from mcp_oauth.http.params import Params, malformed, plain
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.strings.secrecy import Secret


def credentials_of(request: HttpRequest, params: Params) -> Credentials:
    """A secret may travel either way, whichever the client registered for."""
    body_id, body_secret = params.get("client_id"), params.get("client_secret")
    assertion = params.get("client_assertion")
    if assertion and params.get("client_assertion_type") not in (None, assertions.ASSERTION_TYPE):
        raise Refusal(Reason.BAD_ASSERTION, "client_assertion_type is not jwt-bearer.")
    readings = _basic(request)
    ids = [each for each in readings if each]
    client_id = body_id or (first_known(ids) if ids else None)
    secrets = readings.get(client_id if ids and client_id else "", ())
    if (ids and client_id not in ids) or (secrets and body_secret not in (None, *secrets)):
        raise malformed("The Authorization header and the form disagree.")
    if assertion and not client_id:
        client_id = assertions.claimed_client_id(assertion)
    if not client_id:
        raise Refusal(Reason.MISSING_PARAMETER, "Send client_id.")
    return Credentials(client_id, (body_secret,) if body_secret else secrets, assertion)


def names_a_client(request: HttpRequest, params: Params) -> bool:
    has_basic = request.META.get("HTTP_AUTHORIZATION", "").lower().startswith("basic")
    return bool(has_basic or params.get("client_id") or params.get("client_assertion"))


def bearer_token(request: HttpRequest) -> str:
    if token := _token_under("bearer", request):
        return token
    raise Refusal(Reason.TOKEN_MISSING)


def drf_style_token(request: HttpRequest) -> str:
    """A site's own tokens may come as `Authorization: Token …`."""
    return _token_under("token", request) if get_config().site_tokens else ""


def offers_token(request: HttpRequest) -> bool:
    is_bearer = request.META.get("HTTP_AUTHORIZATION", "").lstrip().lower().startswith("bearer")
    return bool(is_bearer or drf_style_token(request))


def _token_under(wanted: str, request: HttpRequest) -> str:
    scheme, *rest = request.META.get("HTTP_AUTHORIZATION", "").split(maxsplit=1) or [""]
    return Secret(rest[0].strip()) if scheme.lower() == wanted and rest else ""


def _basic(request: HttpRequest) -> dict[str, tuple[str, ...]]:
    """Each id that the header may hold, the likeliest first, with what its secret may be.

    RFC 6749 §2.3.1 has both parts form-encoded. Many clients skip that, and then either part may
    hold a colon, a plus sign or a percent sign.
    """
    words = request.META.get("HTTP_AUTHORIZATION", "").split()
    if not words or words[0].lower() != "basic":  # Some clients leave their Bearer header on.
        return {}
    try:
        decoded = base64.b64decode("".join(words[1:]) + "==", altchars=b"-_").decode()
    except ValueError:
        raise Refusal(Reason.WRONG_SECRET, "The Authorization header cannot be read.") from None
    is_url = decoded.startswith("https://")
    splits = [decoded.rpartition(":")] if is_url else [decoded.partition(":")]
    if not is_url and decoded.count(":") > 1:
        splits.append(decoded.rpartition(":"))
    readings: dict[str, tuple[str, ...]] = {}
    for name, _colon, secret in splits:
        secrets = dict.fromkeys(filter(None, (unquote_plus(secret.strip()), secret.strip())))
        for spelling in [name] if is_url else [unquote(name), name, unquote_plus(name)]:
            if not readings or spelling.isprintable():
                readings.setdefault(plain("client_id", spelling.strip()), tuple(secrets))
    return readings
