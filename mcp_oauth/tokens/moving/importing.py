"""Copying one application's connections, a batch to a transaction."""

from collections import Counter
from collections.abc import Iterator
from typing import Any
from uuid import UUID

from mcp_oauth.models import Client, ImportedConnection, Token, TokenFamily, atomic
from mcp_oauth.models.base import in_batches
from mcp_oauth.permissions import scopes
from mcp_oauth.storage import audit
from mcp_oauth.tokens.moving import dot
from mcp_oauth.tokens.moving.copies import Copy, copy_of
from mcp_oauth.tokens.moving.history import ENDED_IN_DOT, ROTATED_IN_DOT, History, mere_copies
from mcp_oauth.tokens.moving.plan import BATCH_SIZE, Plan, Skip, batches
from mcp_oauth.tokens.revocation import revoke_family


class Import:
    def __init__(self, application: Any, client: Client, plan: Plan) -> None:
        self.application, self.client, self.plan = application, client, plan
        self.connections = self.ended = 0
        self.tokens: Counter[str] = Counter()
        self.skipped: Counter[Skip] = Counter()
        self.unknown_scopes: Counter[str] = Counter()
        self._allowed = scopes.allowed(plan.resource, client)
        self._replaced: set[UUID] = set()

    def run(self) -> Iterator[int]:
        """Yields how many connections have been read, after each batch."""
        self.skipped += dot.left_behind(self.application)
        read = 0
        for batch in batches(dot.connections(self.application)):
            self._copy(batch)
            yield (read := read + len(batch))
        if self.client.pk:
            self._end_what_dot_ended()

    def _copy(self, batch: list[dot.Connection]) -> None:
        history, new = History(self.client, batch), []
        for theirs in batch:
            granted = self._scopes(theirs)
            verdict = self._fault(theirs, granted) or history.judge(theirs)
            if isinstance(verdict, Skip):
                self.skipped[verdict] += 1
                continue
            copy = copy_of(theirs, self.client, self.plan.resource, granted)
            if verdict is None:
                new.append(copy)
            else:
                self._replace(verdict, copy)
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
        """DOT has rotated the token that we copied, so its successor takes that copy's place."""
        with atomic():
            if self._end(family_id, ROTATED_IN_DOT):
                self._replaced.add(family_id)
                self._store([copy])
            else:
                self.skipped[Skip.MOVED_ON] += 1

    def _store(self, copies: list[Copy]) -> None:
        tokens = [token for each in copies for token in each.tokens]
        if not self.plan.is_dry_run:
            with atomic():
                # First, so that of two imports at once, one fails here.
                ImportedConnection.objects.bulk_create(each.record for each in copies)
                TokenFamily.objects.bulk_create(each.family for each in copies)
                Token.objects.bulk_create(tokens)
                detail = f"Connections to {self.plan.resource.url}: {len(copies)}."
                client_id = self.client.client_id
                audit.record(audit.Kind.CLIENT, "tokens_imported", detail, client_id=client_id)
        self.connections += len(copies)
        self.tokens.update(token.kind for token in tokens)

    def _end_what_dot_ended(self) -> None:
        records = ImportedConnection.objects.filter(client_pk=self.client.pk)
        for batch in batches(in_batches(records, BATCH_SIZE)):
            standing = dot.unrevoked([each.checksum for each in batch])
            gone = {each.family_id for each in batch if each.checksum not in standing}
            for family_id in mere_copies(gone - self._replaced).values_list("pk", flat=True):
                self.ended += self._end(family_id, ENDED_IN_DOT)

    def _end(self, family_id: UUID, reason: str) -> bool:
        if self.plan.is_dry_run:
            return True
        with atomic():  # Asked again under the lock, since its client may be refreshing here.
            return mere_copies([family_id]).lock() and bool(revoke_family(family_id, reason))
