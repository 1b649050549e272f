"""Every way a request is refused: the wire error, what happened, and what the operator can do.

A member's lower-cased name is its reason code. Codes appear in logs and stored events, so they
never change.
"""

from enum import Enum, unique

_STATUS = {
    "invalid_client": 401,
    "invalid_token": 401,
    "refresh_failed": 401,
    "access_denied": 403,
    "insufficient_scope": 403,
    "session_not_found": 404,
    "misdirected_request": 421,
    "no_refresh_token": 422,
    "too_many_requests": 429,
    "upstream_unavailable": 502,
    "temporarily_unavailable": 503,
}
_SIGN_IN_AGAIN = "The user has to connect again."
_CLIENTS_FAULT = "Ask the user to update the client, or send its maker the event's detail."


@unique
class Reason(Enum):
    def __init__(self, error: str, summary: str, advice: str, status: int | None = None) -> None:
        self.error = error
        self.summary = summary
        self.advice = advice
        self.status = status or _STATUS.get(error, 400)

    @property
    def code(self) -> str:
        return self.name.lower()

    # Any endpoint
    MALFORMED_REQUEST = ("invalid_request", "The request is malformed.", _CLIENTS_FAULT)
    MISSING_PARAMETER = ("invalid_request", "A required parameter is missing.", _CLIENTS_FAULT)
    REQUEST_TOO_LARGE = (
        "invalid_request",
        "The request is too large.",
        "No real client comes near the limits. For a tool call, see DATA_UPLOAD_MAX_MEMORY_SIZE.",
    )
    HTTPS_REQUIRED = (
        "invalid_request",
        "HTTPS is required.",
        "If a proxy ends TLS, set Django's SECURE_PROXY_SSL_HEADER.",
    )
    RATE_LIMITED = (
        "too_many_requests",
        "Too many attempts from this address.",
        "It passes by itself. Behind a proxy, set TRUSTED_PROXIES, or all visitors count as one "
        "address.",
    )
    DATABASE_UNAVAILABLE = (
        "temporarily_unavailable",
        "The database did not answer.",
        "Check the database. Clients keep their tokens.",
    )
    DATABASE_NOT_MIGRATED = (
        "temporarily_unavailable",
        "The database lacks a table or a column.",
        "Run `manage.py migrate`.",
    )
    USERS_ELSEWHERE = (
        "temporarily_unavailable",
        "The users and the tokens are kept apart, so a token could act as another person.",
        "Keep mcp_oauth in the user model's database. With django-tenants, list it in TENANT_APPS "
        "if the user model's app is there, and see that each schema has its tables.",
    )
    NO_SCHEMA_CHOSEN = (
        "temporarily_unavailable",
        "The tokens are in each customer's schema, and this server runs beside Django.",
        "No middleware picks a schema for protect_asgi or TokenVerifier. Serve it as a Django view "
        "behind protect, or through the gateway.",
    )
    MIDDLEWARE_BYPASSED = (
        "temporarily_unavailable",
        "The site's middleware did not see the token's user.",
        "List GuardMiddleware after whatever sets the user, the URLconf or the schema. Put protect "
        "outside any wrapper. In DRF, list a plain BearerAuthentication first.",
    )
    SIGNING_KEY_UNUSABLE = (
        "temporarily_unavailable",
        "The signing key cannot be used.",
        "Run `manage.py mcp_keys list` for the cause and the way out.",
    )
    HOOK_FAILED = (
        "temporarily_unavailable",
        "A function named in the site's settings raised an exception.",
        "The traceback is in the mcp_oauth log.",
    )

    # Clients
    REGISTRATION_CLOSED = (
        "access_denied",
        "Clients cannot register themselves here.",
        "Create the client in admin, or turn DYNAMIC_REGISTRATION on.",
    )
    BAD_METADATA = (
        "invalid_client_metadata",
        "The client's description of itself is not valid.",
        _CLIENTS_FAULT,
    )
    BAD_REDIRECT_URI = (
        "invalid_redirect_uri",
        "The client's redirect URI is not acceptable.",
        "If it uses the scheme of an app that you trust, add that to REDIRECT_SCHEMES.",
    )
    REDIRECT_HOST_NOT_ALLOWED = (
        "invalid_redirect_uri",
        "This site does not accept this app.",
        "If you trust the app, add the host in the event's detail to REDIRECT_HOSTS.",
    )
    NO_REDIRECT_URIS = (
        "invalid_redirect_uri",
        "You are signed out of this server. Sign in again from your app's list of MCP servers.",
        "Gemini CLI registers this way after a 401. The user runs `/mcp auth NAME` in it.",
    )
    UNKNOWN_CLIENT = (
        "invalid_client",
        "The client is not registered here.",
        "If you made the client, check the id that it was given. Otherwise it has kept an id "
        "that was deleted: have the user remove the server in the client and add it again.",
    )
    CLIENT_DISABLED = "invalid_client", "The client is disabled.", "Enable it under Clients."
    WRONG_SECRET = (
        "invalid_client",
        "The client's secret is missing or wrong.",
        "If you made the client, rotate its secret under Clients and give it the new one. "
        "Otherwise have the user remove the server in the client and add it again.",
    )
    BAD_ASSERTION = (
        "invalid_client",
        "The client's signed proof of identity is missing or wrong.",
        "The event says what was wrong. Check this server's clock, and if you made the client, "
        "the keys on its page. Otherwise tell the client's maker.",
    )
    DOCUMENT_NOT_ALLOWED = (
        "invalid_client",
        "Metadata documents from this host are not accepted.",
        "If you trust the client, turn METADATA_DOCUMENTS on and add its host to "
        "METADATA_DOCUMENT_HOSTS.",
    )
    DOCUMENT_INVALID = (
        "invalid_client",
        "The client's metadata document is not valid.",
        _CLIENTS_FAULT,
    )
    DOCUMENT_UNAVAILABLE = (
        "temporarily_unavailable",
        "The client's metadata document or keys could not be fetched.",
        "If this server has no direct way out, set EGRESS_PROXY. Or put a copy of the document, "
        "and of the keys at its jwks_uri, in PINNED_DOCUMENTS under their URLs. Or set "
        "METADATA_DOCUMENTS to False, so that clients register themselves instead.",
    )
    GRANT_NOT_ALLOWED = (
        "unauthorized_client",
        "The client may not use this grant type.",
        "If you made the client, tick that grant type on its page. Any other client has to "
        "register anew and list it. Only a client that you made can use client_credentials.",
    )
    ENDPOINT_NOT_ALLOWED = (
        "access_denied",
        "The client may not use this endpoint.",
        "Only a client that you made can. A superuser allows it on that client's page.",
    )

    # Authorization
    REDIRECT_MISMATCH = (
        "invalid_request",
        "The redirect URI is not one that the client registered.",
        "If you made the client, add the URI on its page. The user's error page shows all of it. "
        "Otherwise have the user remove the "
        "server in the client and add it again. For a client with a metadata document, only its "
        "maker can add a URI.",
    )
    UNSUPPORTED_RESPONSE_TYPE = (
        "unsupported_response_type",
        "Only response_type=code is served.",
        _CLIENTS_FAULT,
    )
    PKCE_REQUIRED = (
        "invalid_request",
        "A code_challenge with the method S256 is required.",
        _CLIENTS_FAULT,
    )
    UNKNOWN_RESOURCE = (
        "invalid_target",
        "The resource is not one that this client can ask for here.",
        "Have the user type a URL from RESOURCES into the client, or add theirs to it. See also "
        "the limits on the client's page.",
    )
    SCOPE_NOT_GRANTED = (
        "invalid_scope",
        "The scope exceeds what was granted.",
        "If the client's page limits its scopes, widen them there. The user then connects "
        "again, and grants the scope.",
    )
    USER_DENIED = (
        "access_denied",
        "The user declined.",
        "Nothing is wrong. They can connect again.",
    )
    CSRF_FAILED = (
        "access_denied",
        "The form failed Django's CSRF check.",
        "If it is rare, the page was stale. Otherwise check the CSRF cookie's path and domain, and "
        "that any proxy passes Host and X-Forwarded-Proto on.",
    )
    HANDLE_INVALID = (
        "invalid_request",
        "This request to connect an app has expired, or is not whole.",
        "The user starts again in the app. If all fail, the page at CONSENT_URL changes `request`.",
        404,
    )
    NOT_THE_USER = (
        "access_denied",
        "Only users themselves can grant or manage access.",
        "The consent API takes the site's own login, of an active user, and never a token of ours.",
    )
    SESSION_NOT_TRUSTED = (
        "access_denied",
        "Access cannot be granted from this session.",
        "CAN_CONSENT decides. By default it refuses an impersonation, and sends a user who has a "
        "second factor to OTP_LOGIN_URL, which has to ask for it.",
    )
    NOT_PERMITTED = (
        "access_denied",
        "The site does not let this user connect this client.",
        "The function in CAN_AUTHORIZE decides.",
    )

    # The token endpoint
    UNSUPPORTED_GRANT_TYPE = (
        "unsupported_grant_type",
        "The grant type is not served.",
        _CLIENTS_FAULT,
    )
    UNKNOWN_CODE = (
        "invalid_grant",
        "The authorization code is not known, or a revocation has discarded it.",
        _SIGN_IN_AGAIN,
    )
    CODE_EXPIRED = (
        "invalid_grant",
        "The authorization code has expired.",
        "The user has to connect again. If it recurs, raise CODE_SECONDS.",
    )
    CODE_REPLAYED = "invalid_grant", "An authorization code was used twice.", _SIGN_IN_AGAIN
    CONSENT_WITHDRAWN = (
        "access_denied",
        "The access was revoked while the sign-in was under way.",
        _SIGN_IN_AGAIN,
    )
    PKCE_MISMATCH = (
        "invalid_grant",
        "The code verifier does not match the challenge.",
        _CLIENTS_FAULT,
    )
    CODE_REDIRECT_MISMATCH = (
        "invalid_grant",
        "The redirect URI is not the one the code went to.",
        _CLIENTS_FAULT,
    )
    UNKNOWN_REFRESH_TOKEN = "invalid_grant", "The refresh token is not known.", _SIGN_IN_AGAIN
    REFRESH_EXPIRED = (
        "invalid_grant",
        "The connection reached the end of its life.",
        "The user has to connect again. For longer lives, raise REFRESH_TOKEN_SECONDS, and "
        "FAMILY_SECONDS or the client's absolute lifetime.",
    )
    REFRESH_REPLAYED = (
        "invalid_grant",
        "A refresh token was used again, long after its first use.",
        "It may have been stolen. For a stale window on the user's device, set REFRESH_REUSE to "
        '"same-address", and behind a proxy, TRUSTED_PROXIES. ' + _SIGN_IN_AGAIN,
    )
    REFRESH_RACED = (
        "invalid_grant",
        "A refresh token was used again within seconds: a likely client race.",
        'Set REFRESH_REUSE to "same-address", for the site or on this client\'s page. If it is so '
        "already, raise REFRESH_GRACE_SECONDS.",
    )
    WRONG_CLIENT = (
        "invalid_grant",
        "The code or token belongs to another client.",
        "It may have registered anew and kept its old tokens. " + _SIGN_IN_AGAIN,
    )
    WRONG_RESOURCE = (
        "invalid_grant",
        "The refresh token is for another resource.",
        "The user has to connect the client to each server separately.",
    )
    RESOURCE_REMOVED = (
        "invalid_grant",
        "The resource or its scopes are no longer configured.",
        "If the server has a new URL, run `manage.py mcp_move_resource`. Otherwise put it back "
        "in RESOURCES, SCOPES or the client's limits, or the user has to connect again.",
    )
    FAMILY_REVOKED = "invalid_grant", "The connection was revoked.", _SIGN_IN_AGAIN
    USER_INACTIVE = (
        "invalid_grant",
        "The user's account is not active.",
        "Enable it again, and the connection carries on.",
    )
    NO_LONGER_PERMITTED = (
        "invalid_grant",
        "The site no longer lets this user use this client.",
        "The function in CAN_AUTHORIZE decides.",
    )
    UPSTREAM_GONE = "invalid_grant", "The session at the provider is over.", _SIGN_IN_AGAIN

    # Identity assertions
    ISSUER_NOT_TRUSTED = (
        "invalid_grant",
        "The assertion is not from a trusted issuer.",
        "Its `iss` has to equal an ISSUER in TRUSTED_ISSUERS, to the last slash.",
    )
    ISSUER_UNAVAILABLE = (
        "temporarily_unavailable",
        "The keys of a trusted issuer could not be fetched.",
        "Check the issuer's status, and its JWKS_URI. Or put its keys in JWKS.",
    )
    IDENTITY_ASSERTION_INVALID = (
        "invalid_grant",
        "The identity assertion is not valid.",
        "The event says what was wrong. Check this site's entry at the issuer, and both clocks.",
    )
    BEYOND_ASSERTION = (
        "invalid_grant",
        "The client, resource or scope is not one that the issuer may grant, or did grant.",
        "The event says which. See the policy at the issuer, and its limits in TRUSTED_ISSUERS.",
    )
    UNKNOWN_SUBJECT = (
        "invalid_grant",
        "The assertion's subject is not a user here.",
        "The issuer's USER function decides.",
    )
    SUBJECT_NOT_PERMITTED = (
        "invalid_grant",
        "The site does not let the assertion's user use this client.",
        "The function in CAN_AUTHORIZE decides.",
    )
    ASSERTION_OUTDATED = (
        "invalid_grant",
        "The assertion is from before the connection was revoked.",
        "A newer one will connect again. To prevent that, have USER or CAN_AUTHORIZE refuse.",
    )

    # OpenID Connect
    LOGIN_REQUIRED = (
        "login_required",
        "The app asked for a sign-in that this site cannot give it.",
        "Normal after prompt=none. With SIGN_IN, prompt=login and max_age cannot be served. With "
        "CONSENT_URL, they need the site's token to have `auth_time`.",
    )
    CONSENT_REQUIRED = (
        "consent_required",
        "The app asked that no page be shown, and consent is always asked.",
        "Normal after prompt=none. The client asks again without it.",
    )
    REQUEST_NOT_SUPPORTED = "request_not_supported", "`request` is not served.", _CLIENTS_FAULT
    REQUEST_URI_NOT_SUPPORTED = (
        "request_uri_not_supported",
        "`request_uri` is not served.",
        _CLIENTS_FAULT,
    )

    # Devices
    DEVICE_PENDING = (
        "authorization_pending",
        "The user has not answered yet.",
        "Normal. It is not recorded.",
    )
    DEVICE_TOO_EAGER = (
        "slow_down",
        "Wait five seconds longer between requests.",
        "Harmless. It is not recorded.",
    )
    DEVICE_DENIED = "access_denied", "The device was not let in.", _SIGN_IN_AGAIN, 400
    DEVICE_CODE_EXPIRED = "expired_token", "The device code has expired.", _SIGN_IN_AGAIN
    UNKNOWN_DEVICE_CODE = "invalid_grant", "The device code is unknown or spent.", _SIGN_IN_AGAIN
    UNKNOWN_USER_CODE = (
        "invalid_request",
        "That code is not right, or has been used, or has expired.",
        "A few are typing mistakes. Many from one address are guesses.",
    )

    # The guard
    TOKEN_MISSING = (
        "invalid_token",
        "No bearer token was sent.",
        "Normal at the start of a sign-in.",
    )
    TOKEN_UNKNOWN = (
        "invalid_token",
        "The token is not a known access token.",
        "It expired and was reaped, or is from another site. A refresh should follow.",
    )
    TOKEN_EXPIRED = (
        "invalid_token",
        "The access token has expired.",
        "Normal if a refresh follows. If none does, set a longer access lifetime on the "
        'client\'s page, or for all clients set PROFILE to "long-session".',
    )
    TOKEN_SUPERSEDED = (
        "invalid_token",
        "The access token was replaced by a refresh.",
        'If the client runs several processes, set REFRESH_REUSE to "same-address".',
    )
    TOKEN_REVOKED = ("invalid_token", "The token was revoked.", _SIGN_IN_AGAIN)
    TOKEN_SUSPENDED = (
        "invalid_token",
        "The token's client is disabled or its user is inactive.",
        "Enable it again, and the connection carries on.",
    )
    CALL_NOT_PERMITTED = (
        "invalid_request",
        "This tool may not be used.",
        "CAN_CALL refused it. The client gets a tool error, and stays signed in.",
    )
    CALL_LIMITED = (
        "too_many_requests",
        "Too many tool calls.",
        "It passes by itself. The detail names the entry of CALL_LIMITS.",
    )
    SITE_TOKEN_NOT_PERMITTED = (
        "invalid_token",
        "CAN_AUTHORIZE refused a token that SITE_TOKENS knows.",
        'If that is wrong, have it permit the client id "site-token", which has no context.',
    )
    WRONG_AUDIENCE = (
        "invalid_token",
        "The token is for another resource.",
        "A client that names no resource gets the first literal URL in RESOURCES, so put this one "
        "first if it is one. If the server has a new URL, run `manage.py mcp_move_resource`.",
    )
    INSUFFICIENT_SCOPE = (
        "insufficient_scope",
        "The token lacks a scope that this call needs.",
        "If the client does not ask for more, the user signs in again and finds the scope ticked.",
    )
    NO_ISSUER_HERE = (
        "misdirected_request",
        "Nobody signs in on this host.",
        "ISSUER has a placeholder, so use a customer's host. Have any proxy pass Host on.",
    )
    UNKNOWN_HOST = (
        "misdirected_request",
        "No MCP server is at this path on this host.",
        "List the URL in RESOURCES and its host in ALLOWED_HOSTS. Have any proxy pass Host on.",
    )
    ORIGIN_NOT_ALLOWED = (
        "access_denied",
        "This origin is not allowed.",
        "If you trust the web page in the event's detail, add it to ALLOWED_ORIGINS.",
    )

    # Upstream providers
    UPSTREAM_BAD_STATE = (
        "invalid_request",
        "This sign-in is over, or began in another browser.",
        _SIGN_IN_AGAIN,
    )
    UPSTREAM_DENIED = (
        "access_denied",
        "The provider did not approve the sign-in.",
        "The event says what the provider answered. Check its entry in UPSTREAMS.",
    )
    UPSTREAM_NOT_ADMITTED = (
        "access_denied",
        "This account at the provider may not enter.",
        "The provider's ADMIT function decides.",
    )
    UPSTREAM_SIGN_IN_FAILED = (
        "temporarily_unavailable",
        "The sign-in at the provider failed.",
        "The event says what the provider answered. Check its entry in UPSTREAMS.",
    )
    UPSTREAM_STILL_ASKED = (
        "temporarily_unavailable",
        "The provider has not answered yet. Reload this page in a moment.",
        "The browser came back twice, and the first request is still waiting for the provider.",
    )
    UPSTREAM_NO_SESSION = (
        "session_not_found",
        "There is no session at the provider, or it was idle for too long.",
        "The user has to connect again, as after UPSTREAM is added to a resource. If it happens "
        "too soon, raise UPSTREAM_IDLE_SECONDS.",
    )
    UPSTREAM_NO_REFRESH_TOKEN = (
        "no_refresh_token",
        "The provider's token expired, and it gave no refresh token.",
        "Most providers give one only when asked. Add what yours needs, often offline_access, "
        "to its SCOPES in UPSTREAMS. The user then connects again.",
    )
    UPSTREAM_REFUSED = "refresh_failed", "The provider ended the user's grant.", _SIGN_IN_AGAIN
    UPSTREAM_UNAVAILABLE = (
        "upstream_unavailable",
        "The provider gave no usable answer.",
        "If it lasts, check the provider's status and its CLIENT_ID and CLIENT_SECRET.",
    )
    FOREIGN_SESSION = (
        "session_not_found",
        "The MCP session was not begun by this user through this client.",
        "Normal once after a new sign-in or a change of keys. The client begins another.",
    )
    UNDER_GEVENT = (
        "temporarily_unavailable",
        "The gateway and async views cannot run under gevent.",
        "Serve the site under ASGI, or with threads, such as gunicorn's gthread workers.",
    )
    BACKEND_FAILED = (
        "upstream_unavailable",
        "The backend gave no usable answer.",
        "Check that BACKEND is running, is its final URL, answers within BACKEND_SECONDS, and "
        "takes the provider's token.",
    )
