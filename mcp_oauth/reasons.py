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
    "no_refresh_token": 422,
    "too_many_requests": 429,
    "upstream_unavailable": 502,
    "temporarily_unavailable": 503,
}
_SIGN_IN_AGAIN = "The user has to connect again."


@unique
class Reason(Enum):
    def __init__(self, error: str, summary: str, advice: str = "") -> None:
        self.error = error
        self.summary = summary
        self.advice = advice
        self.status = _STATUS.get(error, 400)

    @property
    def code(self) -> str:
        return self.name.lower()

    # Any endpoint
    MALFORMED_REQUEST = "invalid_request", "The request is malformed."
    MISSING_PARAMETER = "invalid_request", "A required parameter is missing."
    REQUEST_TOO_LARGE = "invalid_request", "The request is too large."
    HTTPS_REQUIRED = (
        "invalid_request",
        "HTTPS is required.",
        "If a proxy ends TLS, set Django's SECURE_PROXY_SSL_HEADER.",
    )
    RATE_LIMITED = (
        "too_many_requests",
        "Too many attempts from this address.",
        "Behind a proxy, set TRUSTED_PROXIES, or all visitors count as one address.",
    )
    DATABASE_UNAVAILABLE = "temporarily_unavailable", "The database did not answer."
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
    BAD_METADATA = "invalid_client_metadata", "The client's description of itself is not valid."
    BAD_REDIRECT_URI = (
        "invalid_redirect_uri",
        "The client's redirect URI is not acceptable.",
        "If it uses the scheme of an app that you trust, add that to REDIRECT_SCHEMES.",
    )
    UNKNOWN_CLIENT = (
        "invalid_client",
        "The client is not registered here.",
        "It kept an id that was deleted. Remove the server in the client and add it again.",
    )
    CLIENT_DISABLED = "invalid_client", "The client is disabled.", "Enable it under Clients."
    WRONG_SECRET = (
        "invalid_client",
        "The client's secret is missing or wrong.",
        "Rotate the secret under Clients and give the new one to the client.",
    )
    BAD_ASSERTION = "invalid_client", "The client's signed proof of identity is missing or wrong."
    DOCUMENT_NOT_ALLOWED = (
        "invalid_client",
        "Metadata documents from this host are not accepted.",
        "See METADATA_DOCUMENTS and METADATA_DOCUMENT_HOSTS.",
    )
    DOCUMENT_INVALID = "invalid_client", "The client's metadata document is not valid."
    DOCUMENT_UNAVAILABLE = (
        "temporarily_unavailable",
        "The client's metadata document or keys could not be fetched.",
        "If its host blocks this server, put a copy of the document in PINNED_DOCUMENTS.",
    )
    GRANT_NOT_ALLOWED = "unauthorized_client", "The client may not use this grant type."
    ENDPOINT_NOT_ALLOWED = (
        "access_denied",
        "The client may not use this endpoint.",
        "Allow it on the client's page.",
    )

    # Authorization
    REDIRECT_MISMATCH = (
        "invalid_request",
        "The redirect URI is not one that the client registered.",
        "Add it to the client, or remove the server in the client and add it again.",
    )
    UNSUPPORTED_RESPONSE_TYPE = "unsupported_response_type", "Only response_type=code is served."
    PKCE_REQUIRED = "invalid_request", "A code_challenge with the method S256 is required."
    UNKNOWN_RESOURCE = (
        "invalid_target",
        "The resource is not one that this client can ask for here.",
        "The URL typed into the client must be one of RESOURCES.",
    )
    SCOPE_NOT_GRANTED = "invalid_scope", "The scope exceeds what was granted."
    USER_DENIED = "access_denied", "The user declined."
    NOT_PERMITTED = "access_denied", "The site does not let this user connect this client."

    # The token endpoint
    UNSUPPORTED_GRANT_TYPE = "unsupported_grant_type", "The grant type is not served."
    UNKNOWN_CODE = "invalid_grant", "The authorization code is not known."
    CODE_EXPIRED = "invalid_grant", "The authorization code has expired."
    CODE_REPLAYED = "invalid_grant", "An authorization code was used twice.", _SIGN_IN_AGAIN
    PKCE_MISMATCH = "invalid_grant", "The code verifier does not match the challenge."
    CODE_REDIRECT_MISMATCH = "invalid_grant", "The redirect URI is not the one the code went to."
    UNKNOWN_REFRESH_TOKEN = "invalid_grant", "The refresh token is not known.", _SIGN_IN_AGAIN
    REFRESH_EXPIRED = (
        "invalid_grant",
        "The connection reached the end of its life.",
        "See REFRESH_TOKEN_SECONDS and FAMILY_SECONDS.",
    )
    REFRESH_REPLAYED = (
        "invalid_grant",
        "A refresh token was used again, long after its first use.",
        "It may have been stolen, or the client restored an old copy. " + _SIGN_IN_AGAIN,
    )
    REFRESH_RACED = (
        "invalid_grant",
        "A refresh token was used again within seconds: a likely client race.",
        "Set REFRESH_GRACE_SECONDS to 60, or give this client a grace window of its own.",
    )
    WRONG_CLIENT = "invalid_grant", "The code or token belongs to another client."
    WRONG_RESOURCE = "invalid_grant", "The refresh token is for another resource."
    RESOURCE_REMOVED = "invalid_grant", "The resource or its scopes are no longer configured."
    FAMILY_REVOKED = "invalid_grant", "The connection was revoked.", _SIGN_IN_AGAIN
    USER_INACTIVE = "invalid_grant", "The user's account is not active."
    NO_LONGER_PERMITTED = "invalid_grant", "The site no longer lets this user use this client."
    UPSTREAM_GONE = "invalid_grant", "The session at the provider is over.", _SIGN_IN_AGAIN

    # The guard
    TOKEN_MISSING = "invalid_token", "No bearer token was sent."
    TOKEN_UNKNOWN = "invalid_token", "The token is not a known access token."
    TOKEN_EXPIRED = (
        "invalid_token",
        "The access token has expired.",
        "Normal if a refresh follows. If none does, give the client a longer access lifetime.",
    )
    TOKEN_SUPERSEDED = (
        "invalid_token",
        "The access token was replaced by a refresh.",
        "If the client runs several processes, set REFRESH_GRACE_SECONDS.",
    )
    TOKEN_REVOKED = "invalid_token", "The token was revoked."
    TOKEN_SUSPENDED = "invalid_token", "The token's client is disabled or its user is inactive."
    WRONG_AUDIENCE = (
        "invalid_token",
        "The token is for another resource.",
        "A client that names no resource gets the first of RESOURCES.",
    )
    INSUFFICIENT_SCOPE = "insufficient_scope", "The token lacks a scope that this call needs."
    ORIGIN_NOT_ALLOWED = "access_denied", "This origin is not allowed.", "See ALLOWED_ORIGINS."

    # Upstream providers
    UPSTREAM_BAD_STATE = "invalid_request", "This sign-in is over, or began in another browser."
    UPSTREAM_DENIED = "access_denied", "The provider did not approve the sign-in."
    UPSTREAM_NOT_ADMITTED = "access_denied", "This account at the provider may not enter."
    UPSTREAM_SIGN_IN_FAILED = "temporarily_unavailable", "The sign-in at the provider failed."
    UPSTREAM_NO_SESSION = (
        "session_not_found",
        "There is no session at the provider, or it was idle for too long.",
        "See UPSTREAM_IDLE_SECONDS.",
    )
    UPSTREAM_NO_REFRESH_TOKEN = (
        "no_refresh_token",
        "The provider's token expired, and it gave no refresh token.",
        "Most providers give one only when asked, often with the scope offline_access.",
    )
    UPSTREAM_REFUSED = "refresh_failed", "The provider ended the user's grant.", _SIGN_IN_AGAIN
    UPSTREAM_UNAVAILABLE = (
        "upstream_unavailable",
        "The provider gave no usable answer.",
        "If it lasts, check the provider's status and its CLIENT_ID and CLIENT_SECRET.",
    )
    BACKEND_FAILED = "upstream_unavailable", "The backend gave no usable answer."
