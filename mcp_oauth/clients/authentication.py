"""Client authentication (RFC 6749 §2.3), and the cooldown after repeated failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mcp_oauth.clients.assertions import verify_assertion
from mcp_oauth.clients.lookup import for_the_record, known_client
from mcp_oauth.models import Client
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.throttle import Limit

# Only a secret might be guessed, so only wrong secrets shut out a request that would succeed.
# Hosted clients share one id and a few addresses among all their users.
_WRONG_SECRETS = Limit("wrong secrets", 5, 300)
_FAILURES = Limit("failed token requests", 5, 300)
_AFTER_A_GOOD_SIGNATURE = (
    *(Reason.BEYOND_ASSERTION, Reason.UNKNOWN_SUBJECT, Reason.USER_INACTIVE),
    *(Reason.SUBJECT_NOT_PERMITTED, Reason.ASSERTION_OUTDATED),
)


@dataclass(frozen=True)
class Credentials:
    client_id: str
    # More than one when it is unclear whether the client percent-encoded its secret.
    secrets: tuple[str, ...] = field(default=(), repr=False)
    assertion: str | None = field(default=None, repr=False)


@contextmanager
def authenticated(
    credentials: Credentials, address: str, *, may_be_new: bool = False
) -> Iterator[Client]:
    """Yield the client. A failure here or in the block counts towards its cooldown."""
    try:
        yield _authenticate(credentials, address, may_be_new)
    except Refusal as refusal:
        refusal.about(for_the_record(credentials.client_id))
        # A client's own dead token is no guess, and only invalid_grant makes it authorize anew.
        is_genuine = refusal.family_id or refusal.reason in _AFTER_A_GOOD_SIGNATURE
        if refusal.reason.error in ("invalid_client", "invalid_grant") and not is_genuine:
            _count_failure(refusal, credentials.client_id, address)
        raise


def _authenticate(credentials: Credentials, address: str, may_be_new: bool) -> Client:
    client = known_client(credentials.client_id, address, may_be_new=may_be_new)
    if client.uses_secret:
        _WRONG_SECRETS.check(address, client.client_id)
        if credentials.assertion or not any(map(client.secret_matches, credentials.secrets)):
            _WRONG_SECRETS.strike(address, client.client_id)
            raise Refusal(Reason.WRONG_SECRET)
    elif credentials.assertion and client.auth_method == Client.AuthMethod.PRIVATE_KEY_JWT:
        verify_assertion(client, credentials.assertion, address)
    elif credentials.assertion:
        raise Refusal(Reason.BAD_ASSERTION, "The client has no keys.")
    elif client.is_confidential:
        raise Refusal(Reason.BAD_ASSERTION, "None was sent.")
    return client


def _count_failure(refusal: Refusal, client_id: str, address: str) -> None:
    # Made-up ids share a counter, or each would add a row.
    subject = "" if refusal.reason is Reason.UNKNOWN_CLIENT else client_id
    try:
        _FAILURES.strike(address, subject)
    except Refusal as cooldown:
        audit.record_refusal(refusal, address)  # The operator still wants the first cause.
        raise cooldown.about(refusal.client_id) from None
