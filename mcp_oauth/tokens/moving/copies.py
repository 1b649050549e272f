"""The rows that stand for one of DOT's connections here."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from django.utils import timezone

from mcp_oauth.conf import Resource, get_config
from mcp_oauth.models import Client, ImportedConnection, Token, TokenFamily
from mcp_oauth.models.permit import FirstRequest, Permit
from mcp_oauth.strings import uris
from mcp_oauth.tokens import minting
from mcp_oauth.tokens.beginning import Start
from mcp_oauth.tokens.moving import dot


@dataclass(frozen=True)
class Copy:
    start: Start
    record: ImportedConnection


def copy_of(
    theirs: dot.Connection, client: Client, resource: Resource, scopes: list[str], began: datetime
) -> Copy:
    family, now = _family(theirs, client, resource, scopes), timezone.now()
    lives = []
    if theirs.access.expires > now:
        lives.append((Token.Kind.ACCESS, theirs.access, theirs.access.expires))
    if theirs.refresh:
        ours = now + timedelta(seconds=get_config().refresh_token_seconds)
        sooner = min(ours, theirs.refresh_deadline or ours)
        lives.append((Token.Kind.REFRESH, theirs.refresh, sooner))
    tokens = []
    for kind, original, end in lives:
        expires = minting.within_family_life(family, end)
        row = minting.new_row(family, kind, scopes, original.created, expires)
        row.token_checksum = dot.checksum(original)
        tokens.append(row)
    checksum, access_checksum = theirs.checksums
    record = ImportedConnection(
        checksum=checksum,
        access_checksum=access_checksum,
        chain=theirs.chain,
        client_pk=client.pk,
        family_id=family.pk,
        began=began,
    )
    return Copy(Start(family, tokens, since=began), record)


def _family(
    theirs: dot.Connection, client: Client, resource: Resource, scopes: list[str]
) -> TokenFamily:
    permit = Permit(resource.url, scopes, first_request=_first_request(theirs, resource))
    family = TokenFamily(client=client, user=theirs.user, **permit.as_columns())
    if "client_credentials" in client.grant_types and not theirs.refresh:
        family.grant = TokenFamily.Grant.CLIENT_CREDENTIALS
    return family


def _first_request(theirs: dot.Connection, resource: Resource) -> FirstRequest | None:
    """A refresh that repeats DOT's scopes then gets all that they were mapped to."""
    if theirs.refresh is None:
        return None
    named = dot.resources(theirs.refresh)
    return FirstRequest(
        asked=[name for name in theirs.access.scope.split() if name in resource.scopes],
        offered=list(resource.scopes),
        by_origin=any(uris.is_origin_of(url, resource.url) for url in named),
    )
