"""What earlier imports did with a batch of DOT's connections, and what became of the copies."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from django.db.models import Q

from mcp_oauth.models import Client, ImportedClient, ImportedConnection, Token, TokenFamily
from mcp_oauth.models.imported import has_lapsed, mere_copies
from mcp_oauth.tokens.moving import dot
from mcp_oauth.tokens.moving.origins import Origin
from mcp_oauth.tokens.moving.plan import Skip


@dataclass(frozen=True)
class Admit:
    """Copy the connection, unless a revocation here has ended it since it began."""

    began: datetime
    replaces: UUID | None = None  # The family that is the copy of its earlier tokens.


Verdict = Admit | Skip


class History:
    """Reads all that it needs when it is made, in a few queries for the whole batch."""

    def __init__(
        self, client: Client, batch: list[dot.Connection], originals: dot.Originals
    ) -> None:
        checksums = {checksum for each in batch for checksum in each.checksums}
        parents = {each.parent_checksum for each in batch if each.parent_checksum}
        chains = {each.chain for each in batch if each.chain}
        records = ImportedConnection.objects.filter(
            Q(checksum__in=checksums | parents)
            | Q(access_checksum__in=checksums)
            | Q(chain__in=chains)
        )
        self._records: defaultdict[object, set[ImportedConnection]] = defaultdict(set)
        for record in records:
            for key in filter(None, (record.checksum, record.access_checksum, record.chain)):
                self._records[key].add(record)
        tokens = Token.objects.filter(token_checksum__in=checksums)
        self._stored = set(tokens.values_list("token_checksum", flat=True))
        self._standing = originals.standing([each.access_checksum for each in records])
        families = TokenFamily.objects.filter(pk__in=[each.family_id for each in records])
        self._following = set(families.filter(mere_copies()).values_list("pk", flat=True))
        self._lapsed = set(families.filter(has_lapsed()).values_list("pk", flat=True))
        first = ImportedClient.objects.filter(client_id=client.client_id).first()
        self._first_import = first.created if first else None

    def judge(self, theirs: dot.Connection, origin: Origin) -> Verdict:
        head, access = theirs.checksums
        if access in self._records or access in self._stored:
            return Skip.ALREADY
        # With rotation off, DOT keeps the refresh token and replaces only the access token.
        links = filter(None, (head, theirs.chain or theirs.parent_checksum))
        if earlier := {record for link in links for record in self._records.get(link, ())}:
            return self._after(earlier, origin)
        if head in self._stored:
            return Skip.ALREADY
        # Tokens from before DOT had families show only their parent, and we may know an ancestor.
        is_later = self._first_import and theirs.access.created > self._first_import
        if is_later and theirs.parent_checksum and not theirs.chain:
            return Skip.UNTRACEABLE
        return Admit(origin.earliest)

    def _after(self, earlier: set[ImportedConnection], origin: Origin) -> Verdict:
        """The verdict on tokens whose forerunners in DOT were copied."""
        if any(each.checksums in self._standing for each in earlier):
            return Skip.FORKED
        began = max((each.began for each in earlier if each.began), default=None)
        if began is None and not origin.is_known:
            began = self._first_import  # A copy in stored format 2 does not say.
        began = began or origin.earliest
        if copies := self._following.intersection(each.family_id for each in earlier):
            return Admit(began, replaces=min(copies))
        if all(each.lapsed or each.family_id in self._lapsed for each in earlier):
            return Admit(began)
        return Skip.MOVED_ON
