"""Many connections on each server, so that every call can be its token's first in a minute."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.db import connection
from django.db.models import Model
from django_mcpz.oauth import models as mcpz
from oauth2_provider import models as dot

from benchmarks import seeding
from benchmarks.servers import ALL, DOT, MCPZ, OURS, Server
from mcp_oauth.models import Token, TokenFamily, ToolCall

_A_WHILE_AGO = "now() - interval '5 minutes'"


@dataclass(frozen=True)
class Crowd:
    size: int
    stems: dict[Server, str]  # A token is its server's stem and a number from 1 to `size`.

    def tokens(self, server: Server) -> Iterator[str]:
        return (f"{self.stems[server]}{number}" for number in range(1, self.size + 1))

    def rest(self) -> None:
        """As if five minutes had passed. The other servers keep no record of a token's use."""
        with connection.cursor() as cursor:
            for model in (TokenFamily, Token):
                recent = "last_used_at > now() - interval '4 minutes'"
                table = model._meta.db_table
                cursor.execute(f"UPDATE {table} SET last_used_at = {_A_WHILE_AGO} WHERE {recent}")


@contextmanager
def gathered(size: int) -> Iterator[Crowd]:
    """Each token has a family of its own. All share one client, as a hosted client's users do."""
    stems = {server: server.connect()[0] for server in ALL}
    values = {server: f"('{stem}' || n)" for server, stem in stems.items()}
    digests = {s: f"encode(sha256({value}::bytea), 'hex')" for s, value in values.items()}
    ours = Token.objects.filter(kind="access").latest("pk")
    dots, theirs = dot.AccessToken.objects.latest("pk"), mcpz.AccessToken.objects.latest("pk")
    family, used = f"md5('{ours.pk}:crowd:' || n)::uuid", {"last_used_at": _A_WHILE_AGO}
    seeding.copy(ours.family, size, id=family, unused_generation="NULL", **used)
    seeding.copy(ours, size, token_checksum=digests[OURS], family_id=family, **used)
    seeding.copy(dots, size, token=values[DOT], token_checksum=digests[DOT])
    seeding.copy(theirs, size, digest=digests[MCPZ])
    seeding.settle()
    yield Crowd(size, stems)
    _delete(ToolCall, "true")
    families = f"(SELECT {family} FROM generate_series(1, {size}) n)"
    _delete(Token, f"family_id IN {families}")
    _delete(TokenFamily, f"id IN {families}")
    for row in (dots, theirs):
        _delete(type(row), f"id > {row.pk}")


def _delete(model: type[Model], condition: str) -> None:
    seeding.in_bulk(f"DELETE FROM {model._meta.db_table} WHERE {condition}")
