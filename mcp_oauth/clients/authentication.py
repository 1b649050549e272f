"""Client authentication (RFC 6749 §2.3), and the cooldown after repeated failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from mcp_oauth.clients.assertions import uncount_assertion, verify_assertion
from mcp_oauth.clients.lookup import for_the_record, is_stored, known_client
from mcp_oauth.models import Client
from mcp_oauth.models.client import is_password_hash
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit
from mcp_oauth.storage.throttle import Limit

# Hosted clients share one id and a few addresses among all their users. So a request that would
# succeed is shut out only where it could be a lucky guess: at a secret that a person chose.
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
    credentials: Credentials,
    address: str,
    *,
    may_be_new: bool = False,
    at_hand: Client | None = None,
) -> Iterator[Client]:
    """Yield the client. A failure here or in the block counts towards its cooldown."""
    client = None
    try:
        client = known_client(
            credentials.client_id, address, may_be_new=may_be_new, at_hand=at_hand
        )
        _authenticate(client, credentials, address)
        yield client
    except Refusal as refusal:
        refusal.about(client.client_id if client else for_the_record(credentials.client_id))
        if client and credentials.assertion and refusal.reason is Reason.DEVICE_PENDING:
            uncount_assertion(client)  # The device code sets the pace of these.
        # A client's own dead token is no guess, and only invalid_grant makes it authorize anew.
        is_genuine = refusal.family_id or refusal.reason in _AFTER_A_GOOD_SIGNATURE
        if refusal.reason.error in ("invalid_client", "invalid_grant") and not is_genuine:
            # Made-up ids share a counter, or each would add a row.
            is_real = client is not None or is_stored(credentials.client_id)
            _count_failure(refusal, credentials.client_id if is_real else "", address)
        raise


def _authenticate(client: Client, credentials: Credentials, address: str) -> None:
    if client.uses_secret:
        _check_secret(client, credentials, address)
    elif credentials.assertion and client.auth_method == Client.AuthMethod.PRIVATE_KEY_JWT:
        verify_assertion(client, credentials.assertion, address)
    elif credentials.assertion:
        raise Refusal(Reason.BAD_ASSERTION, "The client has no keys.")
    elif client.is_confidential:
        raise Refusal(Reason.BAD_ASSERTION, "None was sent.")


def _check_secret(client: Client, credentials: Credentials, address: str) -> None:
    may_be_a_guess = bool(credentials.secrets) and _has_a_chosen_secret(client)
    if may_be_a_guess:
        _WRONG_SECRETS.check(address, client.client_id)
    if credentials.assertion or not any(map(client.secret_matches, credentials.secrets)):
        if may_be_a_guess:
            _WRONG_SECRETS.strike(address, client.client_id)
        raise Refusal(Reason.WRONG_SECRET)


def _has_a_chosen_secret(client: Client) -> bool:
    """Those go through a password hasher. One that we generate has 256 random bits."""
    return is_password_hash(client.client_secret)


def _count_failure(refusal: Refusal, client_id: str, address: str) -> None:
    try:
        _FAILURES.strike(address, client_id)
    except Refusal as cooldown:
        audit.record_refusal(refusal, address)  # The operator still wants the first cause.
        raise cooldown.about(refusal.client_id) from None
