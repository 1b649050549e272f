"""Filling tables quickly, by copying a real row in SQL."""

from typing import Any

from django.db import connection, transaction

from benchmarks.servers import OURS
from mcp_oauth.models import AuditEvent, Token, TokenFamily

TOKENS_PER_FAMILY = 10
CHECKSUM = "encode(sha256(gen_random_uuid()::text::bytea), 'hex')"
EXPIRED = "now() - interval '1 hour' - n * interval '1 second'"


def copy(row: Any, count: int, **changed: str) -> None:
    """`changed` maps columns to SQL, in which n counts from 1."""
    meta = row._meta
    columns = [f.column for f in meta.concrete_fields if not f.primary_key or f.column in changed]
    names = ", ".join(f'"{column}"' for column in columns)
    values = ", ".join(changed.get(column, f'"{column}"') for column in columns)
    source = f"{meta.db_table}, generate_series(1, {count}) n WHERE {meta.pk.column} = %s"
    in_bulk(f"INSERT INTO {meta.db_table} ({names}) SELECT {values} FROM {source}", row.pk)


def in_bulk(sql: str, *params: Any) -> None:
    """Checking foreign keys row by row takes much of the time, and a superuser can skip it."""
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("SHOW is_superuser")
        if cursor.fetchone() == ("on",):
            cursor.execute("SET LOCAL session_replication_role = replica")
        cursor.execute(sql, params)


def settle() -> None:
    with connection.cursor() as cursor:
        cursor.execute("VACUUM ANALYZE")


def grow_to(tokens: int) -> None:
    """Live tokens in families of ten, and an event for every second token."""
    OURS.connect()
    token = Token.objects.filter(kind="access").latest("pk")
    count = tokens - Token.objects.count()
    family = f"md5('{tokens}:' || (n / {TOKENS_PER_FAMILY}))::uuid"
    past = "now() - random() * interval '29 days'"
    families = count // TOKENS_PER_FAMILY + 1
    copy(token.family, families, id=f"md5('{tokens}:' || (n - 1))::uuid", created=past)
    later = "now() + interval '1 day' + n * interval '1 second'"
    copy(token, count, token_checksum=CHECKSUM, family_id=family, expires=later)
    event = AuditEvent.objects.filter(kind="issue").latest("pk")
    copy(event, count // 2, family_id=family, created=past)
    assert TokenFamily.objects.count() >= families
    settle()


def age_newest_family(rotations: int) -> None:
    """Give it the rows that so many refreshes leave, which would take minutes to make."""
    family = TokenFamily.objects.latest("created")
    live = Token.objects.filter(family=family)
    live.update(generation=rotations)
    for token in list(live):
        copy(token, rotations, token_checksum=CHECKSUM, generation="n - 1", used_at="now()")
    copy(AuditEvent.objects.filter(kind="issue").latest("pk"), rotations, kind="'refresh'")
    TokenFamily.objects.filter(pk=family.pk).update(rotations=rotations)
    settle()
