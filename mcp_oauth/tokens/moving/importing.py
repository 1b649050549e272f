"""Copying one application's connections, a batch to a transaction."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any
from uuid import UUID

from mcp_oauth.models import Client, ImportedClient, ImportedConnection, Token, TokenFamily, atomic
from mcp_oauth.models.base import in_batches
from mcp_oauth.models.imported import ENDED_IN_DOT, ROTATED_IN_DOT, has_lapsed, mere_copies
from mcp_oauth.permissions import scopes
from mcp_oauth.storage import audit
from mcp_oauth.tokens import locks
from mcp_oauth.tokens.beginning import Start, begin_families, not_ended
from mcp_oauth.tokens.moving import dot
from mcp_oauth.tokens.moving.copies import Copy, copy_of
from mcp_oauth.tokens.moving.history import Admit, History
from mcp_oauth.tokens.moving.origins import Origins
from mcp_oauth.tokens.moving.plan import BATCH_SIZE, Plan, Skip, batches
from mcp_oauth.tokens.revocation import revoke_family


class Import:
    def __init__(self, application: Any, client: Client, plan: Plan) -> None:
        self.application, self.client, self.plan = application, client, plan
        self.connections = 0
        self.tokens: Counter[str] = Counter()
        self.skipped: Counter[Skip] = Counter()
        self.unknown_scopes: Counter[str] = Counter()
        self._allowed = scopes.allowed(plan.resource, client)
        self._originals = dot.Originals(client.client_id)
        self.replaced: set[UUID] = set()

    def run(self) -> Iterator[int]:
        """Yields how many connections have been read, after each batch."""
        self.skipped += dot.left_behind(self.application)
        origins, read = Origins(self.application), 0
        for batch in batches(dot.connections(self.application)):
            self._copy(batch, origins)
            yield (read := read + len(batch))

    def _copy(self, batch: list[dot.Connection], origins: Origins) -> None:
        history, new = History(self.client, batch, self._originals), []
        admitted: set[object] = set()  # The history knows nothing of this batch.
        for theirs, origin in zip(batch, origins.of(batch), strict=True):
            granted = self._scopes(theirs)
            verdict = self._fault(theirs, granted) or history.judge(theirs, origin)
            marks = set(filter(None, (*theirs.checksums, theirs.chain)))
            if isinstance(verdict, Admit) and marks & admitted:
                verdict = Skip.FORKED
            if isinstance(verdict, Skip):
                self.skipped[verdict] += 1
                continue
            admitted |= marks
            copy = copy_of(theirs, self.client, self.plan.resource, granted, verdict.began)
            if verdict.replaces:
                self._replace(verdict.replaces, copy)
            else:
                new.append(copy)
        if new:
            self._store(new)

    def _scopes(self, theirs: dot.Connection) -> list[str]:
        held = set(theirs.access.scope.split())
        self.unknown_scopes.update(held - {*self.plan.resource.scopes, *self.plan.scope_map})
        return [name for name in self.plan.translate(held) if name in self._allowed]

    def _fault(self, theirs: dot.Connection, granted: list[str]) -> Skip | None:
        if not granted:
            return Skip.NO_SCOPE
        if theirs.user is None and "client_credentials" not in self.client.grant_types:
            return Skip.DAMAGED
        if fault := theirs.fault(self.plan.resource.url):
            return fault
        about = (theirs.user, self.client, self.plan.resource, granted)
        return Skip.NOT_PERMITTED if theirs.user and not scopes.site_permits(*about) else None

    def _replace(self, family_id: UUID, copy: Copy) -> None:
        """DOT has refreshed the connection that we copied, so a new copy takes that one's place."""
        self.replaced.add(family_id)
        if self.plan.is_dry_run:
            self._store([copy])
            return
        family = copy.start.family
        with atomic():
            locks.hold_for_beginning({family.user_id}, spread_by=family.pk)  # Before any family.
            if _end(family_id, ROTATED_IN_DOT):
                self._store([copy])
            else:
                self.skipped[Skip.MOVED_ON] += 1

    def _store(self, copies: list[Copy]) -> None:
        starts = [each.start for each in copies]
        begun = not_ended(starts) if self.plan.is_dry_run else self._begin(copies)
        self.skipped += Counter({Skip.ENDED_HERE: len(copies) - len(begun)})
        self.connections += len(begun)
        self.tokens.update(token.kind for each in begun for token in each.tokens)

    def _begin(self, copies: list[Copy]) -> list[Start]:
        # Where DOT does not rotate, an earlier copy has the same refresh token, and gives it up.
        earlier = ImportedConnection.objects.filter(pk__in=[each.record.pk for each in copies])
        lapsed = TokenFamily.objects.filter(has_lapsed(), pk__in=earlier.values("family"))
        given_up = list(lapsed.values_list("pk", flat=True))
        reaped = list(earlier.filter(lapsed=True).values_list("family", flat=True))
        starts = [each.start for each in copies]
        with atomic():
            if given_up:
                Token.objects.filter(family__in=given_up, kind=Token.Kind.REFRESH).delete()
            begun = begin_families(starts)
            families = {each.family.pk for each in begun}
            if records := [each.record for each in copies if each.record.family_id in families]:
                outdated = earlier.filter(family__in=[*given_up, *reaped])
                outdated.filter(pk__in=[each.pk for each in records]).delete()
                ImportedConnection.objects.bulk_create(records)  # One of two imports fails here.
                detail = f"Connections to {self.plan.resource.url}: {len(records)}."
                client_id = self.client.client_id
                audit.record(audit.Kind.CLIENT, "tokens_imported", detail, client_id=client_id)
        return begun


def end_what_dot_ended(
    client_id: str, plan: Plan, *, is_cut_off: bool, replaced: Collection[UUID] = ()
) -> int:
    """Revoke the copies whose originals are gone, or all if DOT refuses the whole application."""
    client = ImportedClient.objects.filter(client_id=client_id).first()
    if client is None:
        return 0
    records, ended = ImportedConnection.objects.filter(client_pk=client.client_pk), 0
    originals = dot.Originals(client_id)
    for batch in batches(in_batches(records, BATCH_SIZE)):
        checksums = [each.access_checksum for each in batch]
        standing = set() if is_cut_off else originals.standing(checksums)
        gone = {each.family_id for each in batch if each.checksums not in standing}
        copies = TokenFamily.objects.live().filter(mere_copies(), pk__in=gone.difference(replaced))
        for family_id in copies.values_list("pk", flat=True):
            ended += plan.is_dry_run or _end(family_id, ENDED_IN_DOT)
    return ended


def _end(family_id: UUID, reason: str) -> bool:
    with atomic():  # Asked again under the lock, since its client may be refreshing here.
        is_copy = TokenFamily.objects.filter(mere_copies(), pk=family_id).lock()
        return is_copy and revoke_family(family_id, reason) is not None
