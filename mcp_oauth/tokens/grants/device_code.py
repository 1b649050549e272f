"""A device with no browser, approved from another one (RFC 8628)."""

import secrets
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from uuid import UUID

from django.db import IntegrityError
from django.db.models import F, Q, QuerySet
from django.db.models.functions import Least
from django.utils import timezone

from mcp_oauth.conf import get_config
from mcp_oauth.models import AuthorizationCode, Client, DeviceCode, TokenFamily, atomic
from mcp_oauth.models.users import User
from mcp_oauth.refusals.errors import Refusal
from mcp_oauth.refusals.reasons import Reason
from mcp_oauth.storage.encryption import derived_secrets, digest, new_secret
from mcp_oauth.strings.secrecy import Secret
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.authorization import Authorization, mark_authorized, store_consent
from mcp_oauth.tokens.grants import authorization_code

LIFETIME_SECONDS = 600
INTERVAL_SECONDS = 5
_LONGEST_INTERVAL_SECONDS = 60
_JITTER_SECONDS = 1
_LETTERS = "BCDFGHJKLMNPQRSTVWXZ"  # RFC 8628 §6.1: they spell no words, and look like no digits.
_LENGTH = 8
Status = DeviceCode.Status


@dataclass(frozen=True)
class Codes:
    device_code: str = field(repr=False)
    user_code: str = field(repr=False)


def begin(asked: Authorization) -> Codes:
    for _attempt in range(2):
        with suppress(IntegrityError):  # Another device holds that user code.
            return _store(asked)
    return _store(asked)


def _store(asked: Authorization) -> Codes:
    letters = "".join(secrets.choice(_LETTERS) for _each in range(_LENGTH))
    codes = Codes(new_secret(), Secret(as_shown(letters)))
    columns = asked.permit.as_columns()
    del columns["context"]  # Nobody has been asked yet.
    with atomic():
        DeviceCode.objects.create(
            code_digest=_digest(codes.device_code),
            user_code_digest=_user_code_digests(codes.user_code)[0],
            client=asked.client,
            interval_seconds=INTERVAL_SECONDS,
            expires=timezone.now() + timedelta(seconds=LIFETIME_SECONDS),
            **columns,
        )
    return codes


def as_shown(typed: str) -> str:
    """One spelling for a user code, whatever its case, dashes and blanks."""
    letters = "".join(filter(str.isalnum, typed)).upper()
    return f"{letters[: _LENGTH // 2]}-{letters[_LENGTH // 2 :]}"


def waiting_under(user_code: str) -> Authorization | None:
    rows = _pending().filter(user_code_digest__in=_user_code_digests(user_code))
    row = rows.filter(client__disabled=False).select_related("client").first()
    if row is None or (resource := get_config().resource(row.resource)) is None:
        return None
    if not get_config().is_issued_here(resource.url):
        return None
    return Authorization(row.client, resource, row.permit, device=row.code_digest)


def answered_under(user_code: str, user: User | None, allow: bool) -> str:
    """Its status, if this answer repeats the first. Nobody else learns that it was approved."""
    row = DeviceCode.objects.filter(user_code_digest__in=_user_code_digests(user_code)).first()
    if row is None or not get_config().is_issued_here(row.resource):
        return ""
    is_same = _was_approved_by(user, row.code_digest) if allow else row.status == Status.DENIED
    return row.status if is_same else ""


def _was_approved_by(user: User | None, device: str) -> bool:
    return user is not None and AuthorizationCode.objects.filter(code=device, user=user).exists()


def approve(asked: Authorization, user: User, tsid: UUID | None = None) -> None:
    mark_authorized(asked.client)
    expires = timezone.now() + timedelta(seconds=get_config().code_seconds)
    with atomic():
        this = _pending().filter(code_digest=asked.device)
        if not this.update(status=Status.APPROVED, expires=expires):
            if tsid is None and _was_approved_by(user, asked.device):  # A double click.
                return
            raise Refusal(Reason.UNKNOWN_USER_CODE)
        store_consent(asked.device, asked, user, tsid)


def deny(asked: Authorization) -> None:
    _pending().filter(code_digest=asked.device).update(status=Status.DENIED)


def poll(client: Client, presented: str, resource: str | None) -> minting.Issued:
    row = DeviceCode.objects.filter(code_digest=_digest(presented)).first()
    if row is None or not get_config().is_issued_here(row.resource):
        raise Refusal(Reason.UNKNOWN_DEVICE_CODE)
    if row.client_id != client.pk:
        raise Refusal(Reason.WRONG_CLIENT, "A device code.")
    if row.status == Status.DENIED:
        raise Refusal(Reason.DEVICE_DENIED)
    if row.expires <= timezone.now():
        raise Refusal(Reason.DEVICE_CODE_EXPIRED)
    if row.status == Status.PENDING:
        raise Refusal(Reason.DEVICE_PENDING if _is_patient(row) else Reason.DEVICE_TOO_EAGER)
    code = AuthorizationCode.objects.select_related("user").filter(code=row.code_digest).first()
    if code is None:  # A revocation has discarded it.
        raise Refusal(Reason.DEVICE_DENIED, "The consent was withdrawn.")
    try:
        return _redeem(client, code, resource)
    except Refusal as refusal:
        refusal.about(family_id=code.family_id, user_id=code.user_id)
        raise


def _redeem(client: Client, code: AuthorizationCode, resource: str | None) -> minting.Issued:
    """A second use revokes nothing: this code passed through no browser, and polls can overlap."""
    grant = TokenFamily.Grant.DEVICE_CODE
    issued = None if code.family_id else authorization_code.spend(code, client, resource, grant)
    if issued is None:
        raise Refusal(Reason.UNKNOWN_DEVICE_CODE, "It has been used.")
    return issued


def _is_patient(row: DeviceCode) -> bool:
    now, this = timezone.now(), DeviceCode.objects.filter(pk=row.pk)
    due = now - timedelta(seconds=row.interval_seconds - _JITTER_SECONDS)
    if this.filter(Q(polled_at=None) | Q(polled_at__lte=due)).update(polled_at=now):
        return True
    longer = Least(F("interval_seconds") + INTERVAL_SECONDS, _LONGEST_INTERVAL_SECONDS)
    this.update(polled_at=now, interval_seconds=longer)
    return False


def _pending() -> QuerySet[DeviceCode]:
    return DeviceCode.objects.filter(status=Status.PENDING, expires__gt=timezone.now())


def _digest(device_code: str) -> str:
    """No request can hold a control character, so this is never an authorization code's digest."""
    return digest(f"device\0{device_code}")


def _user_code_digests(typed: str) -> list[str]:
    return [digest(each) for each in derived_secrets(f"user code:{as_shown(typed)}")]
