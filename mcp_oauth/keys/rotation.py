"""What an operator does to signing keys."""

from datetime import timedelta
from typing import Any

from cryptography.fernet import InvalidToken
from django.db import IntegrityError
from django.db.models import Q, QuerySet
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.conf.types import ALGORITHMS, ID_TOKEN_ALGORITHM
from mcp_oauth.keys import signing
from mcp_oauth.models import SigningKey, Token, UpstreamLogin, UpstreamSession, atomic
from mcp_oauth.models.base import in_batches
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage import audit, encryption

# How long a key made ahead of a change to SIGNING_ALGORITHM waits for that change.
_STANDBY = timedelta(days=7)


def rotate(*, at_once: bool = False, algorithm: str | None = None) -> SigningKey:
    config = get_config()
    if config.signing_key and not _is_for_id_tokens_alone(algorithm):
        detail = "It comes from the setting SIGNING_KEY, so rotate it by changing that."
        raise Refusal(Reason.SIGNING_KEY_UNUSABLE, detail)
    private_key = signing.generate(algorithm or config.signing_algorithm)
    if not at_once:
        signing.current_key()  # Something has to sign in the meantime.
    start = timezone.now() + timedelta(seconds=0 if at_once else signing.JWKS_CACHE_SECONDS)
    try:
        return signing.store(private_key, signing.next_serial(), start)
    except IntegrityError:
        raise Refusal(Reason.SIGNING_KEY_UNUSABLE, "Another rotation has just happened.") from None


def revoke(key: SigningKey) -> int:
    """Unpublish a key and end its access tokens. Their clients refresh and carry on."""
    now = timezone.now()
    was_signing = key.serial == signing_serials()[key.algorithm]
    with atomic():
        if SigningKey.objects.filter(pk=key.pk, revoked_at=None).update(revoked_at=now):
            audit.record(audit.Kind.KEY, "key_revoked", key.kid)
    # Otherwise a retired key would sign again.
    if was_signing and _is_for_id_tokens_alone(key.algorithm):
        rotate(at_once=True, algorithm=key.algorithm)
    elif was_signing and not get_config().signing_key:
        rotate(at_once=True)
    live = Token.objects.filter(signing_key_id=key.kid, revoked_at=None, expires__gt=now)
    return live.update(revoked_at=now)


def _is_for_id_tokens_alone(algorithm: str | None) -> bool:
    return algorithm == ID_TOKEN_ALGORITHM and get_config().id_tokens_need_own_key


def signing_serials() -> dict[str, int | None]:
    """For each algorithm, the serial of the key that now does the job of such keys."""

    def serial(algorithm: str) -> int | None:
        keys = signing.candidates(timezone.now(), for_id_tokens=algorithm == ID_TOKEN_ALGORITHM)
        return keys.values_list("serial", flat=True).first()

    return {algorithm: serial(algorithm) for algorithm in ALGORITHMS}


def state_of(key: SigningKey, signing_now: int | None) -> str:
    if key.revoked_at:
        return "revoked"
    if key.serial == signing_now:
        return "signing"
    is_next = signing_now is None or key.serial > signing_now
    return "waiting" if is_next and key.activates_at > timezone.now() - _STANDBY else "retired"


def trouble() -> str:
    """Why tokens cannot be signed and the way out, or "" if they can."""
    try:
        if get_config().signing_key and SigningKey.objects.exists():
            signing.current_key()
        elif key := signing.candidates(timezone.now()).first():
            signing.private_key_of(key)
        own = signing.candidates(timezone.now(), for_id_tokens=True)
        if get_config().id_tokens_need_own_key and (key := own.first()):
            signing.private_key_of(key)
    except Refusal as refusal:
        return refusal.detail
    return ""


def finished() -> QuerySet[SigningKey]:
    """Keys that will not sign again and that no living token needs."""
    now, serials = timezone.now(), signing_serials()
    published = SigningKey.objects.published()
    retired = {key.kid for key in published if state_of(key, serials[key.algorithm]) == "retired"}
    unneeded = [
        kid
        for kid in retired - signing.with_unstored_tokens(retired)
        if not Token.objects.filter(signing_key_id=kid, expires__gt=now).exists()
    ]
    # The row of a revoked SIGNING_KEY stays: it is all that keeps that key from signing again.
    long_revoked = Q(revoked_at__lte=now - timedelta(seconds=get_config().retention_seconds))
    return SigningKey.objects.filter(
        Q(kid__in=unneeded) | (long_revoked & ~Q(encrypted_private_key=""))
    )


def reencrypt() -> tuple[int, list[str]]:
    """Move all that is encrypted to the first key. Returns a count and what could not be read."""
    cipher = encryption.cipher()
    done, unreadable = 0, []
    encrypted: dict[str, QuerySet[Any]] = {
        "encrypted_private_key": SigningKey.objects.published().generated(),
        "encrypted_tokens": UpstreamSession.objects.all(),
        "encrypted_request": UpstreamLogin.objects.filter(expires__gt=timezone.now()),
    }
    for column, rows in encrypted.items():
        for row in in_batches(rows):
            old = getattr(row, column)
            try:
                new = cipher.rotate(old).decode()
            except InvalidToken:
                unreadable.append(f"{row._meta.verbose_name} {row}")
                continue
            # If a refresh has rewritten the row meanwhile, its tokens are the ones to keep.
            done += rows.filter(pk=row.pk, **{column: old}).update(**{column: new})
    audit.record(audit.Kind.KEY, "keys_reencrypted", f"{done} done, {len(unreadable)} unreadable")
    return done, unreadable
