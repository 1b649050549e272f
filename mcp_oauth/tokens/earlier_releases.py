"""Revoked assertions, as stored format 2 has them. Its workers may be serving beside us.

They know no Revocation. They note in a Counter when a user's or a client's connections all ended,
and keep the newest assertions that a family has seen in its `first_request`.
"""

from django.contrib.auth import get_user_model
from django.db.models import Q

from mcp_oauth.conf import get_config
from mcp_oauth.models import Client, Revocation, TokenFamily
from mcp_oauth.models.revocation import LONGEST_UNDER_WAY
from mcp_oauth.storage.throttle import Memo

_ALL_ENDED = Memo("all connections revoked", LONGEST_UNDER_WAY.total_seconds())
REVOKED_WITHOUT_RECORD = Q(
    grant=TokenFamily.Grant.IDENTITY_ASSERTION, revoked_at__isnull=False, is_ending_recorded=False
)


def tell_of(ending: Revocation) -> None:
    """Only where their note, which has a user and a client, would say no more than ours."""
    if ending.resource or ending.context or not get_config().trusted_issuers:
        return
    client = Client.objects.filter(client_id=ending.client_id).first()
    if client or not ending.client_id:
        user = ending.user_id and get_user_model()._meta.pk.to_python(ending.user_id)
        _ALL_ENDED.note(*_subject(user, client and client.pk))


def have_ended(family: TokenFamily, issued_at: int, fingerprint: str, is_workload: bool) -> bool:
    """Whether they revoked the assertion that would begin this family."""
    user, client = family.user_id, family.client_id
    own = TokenFamily.objects.filter(REVOKED_WITHOUT_RECORD, name=family.name, user=user)
    revoked = list(own if is_workload else own.filter(client=client))
    pairs = ((user, None), (None, client), (user, client))
    moments = [_ALL_ENDED.when(*_subject(*pair)) for pair in pairs]
    moments += [each.revoked_at for each in revoked]
    seen = [each.first_request for each in revoked if each.first_request]
    return any(issued_at < int(each.timestamp()) for each in moments if each) or any(
        issued_at < each["iat"] or fingerprint in each["used"] for each in seen
    )


def _subject(*keys: object) -> list[str]:
    return ["" if each is None else str(each) for each in keys]
