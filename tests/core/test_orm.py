"""The statements that are compiled once give what the plain ORM gives."""

from contextlib import nullcontext
from dataclasses import fields

import pytest
from django.db import IntegrityError, connection
from django.db.models import DateTimeField, F, UUIDField
from django.forms import model_to_dict
from django.utils import timezone

from mcp_oauth.models import AuditEvent, Client, Token, TokenFamily, atomic
from mcp_oauth.models.orm import (
    Param,
    PreparedSelect,
    PreparedUpdate,
    insert,
    insertion,
    send,
    update_together,
)
from mcp_oauth.tokens.verification import TokenRecord, verify
from tests.support.http import App, ok
from tests.support.records import command, family_of, row_of


@pytest.fixture
def presented(site, app, user, tokens):
    """One token of each shape: with a client and a user, with no client, and with no user."""
    Client.objects.update(sliding_expiry=False, access_token_seconds=99, refresh_reuse="strict")
    key = command("mcp_api_keys", "create", "--name=k", f"--user={user.username}", "--json")
    made = command("mcp_clients", "setup", "--client-credentials", "--json")
    service = App(site, made["client_id"], made["client_secret"])
    own = ok(service.post("/oauth/token", grant_type="client_credentials"))
    return [ok(app.refresh(tokens))["access_token"], key["key"], own["access_token"]]


def typed(instance):
    columns = instance and instance._meta.concrete_fields
    return columns and [repr(getattr(instance, each.attname)) for each in columns]


def test_the_guards_record(presented):
    paths = {each.name: each.metadata.get("path", each.name) for each in fields(TokenRecord)[1:]}
    for value in presented:
        record, row = verify(value, bool), row_of(value)
        plain = Token.objects.values_list(*paths.values()).get(pk=row.pk)
        assert repr(tuple(getattr(record, name) for name in paths)) == repr(plain)
        assert typed(record.user) == typed(row.user)


def test_select(presented, django_assert_num_queries):
    related = ("family", "application", "user")
    rows = Token.objects.annotate(next=F("generation") + 1)
    find = PreparedSelect(lambda: rows.filter(token_checksum=Param("checksum")), *related)
    assert find(checksum="none") is None
    for plain in rows.select_related(*related):
        with django_assert_num_queries(1):
            found = find(checksum=plain.token_checksum)
            assert (typed(found), found.next) == (typed(plain), plain.next)
            for name in related:
                assert typed(getattr(found, name)) == typed(getattr(plain, name))


def test_update(app, user):
    one, other, untouched = (family_of(app.connect(user)) for _ in range(3))
    now = timezone.now()
    prepared = PreparedUpdate(
        lambda: TokenFamily.objects.filter(pk=Param("id", UUIDField)),
        rotations=F("rotations") + 2,
        revoked_at=Param("now", DateTimeField),
    )
    plain = TokenFamily.objects.filter(pk=other.pk)
    assert prepared(id=one.pk, now=now) == plain.update(
        rotations=F("rotations") + 2, revoked_at=now
    )
    stored = {
        pk: rest for pk, *rest in TokenFamily.objects.values_list("pk", "rotations", "revoked_at")
    }
    assert stored == {one.pk: [2, now], other.pk: [2, now], untouched.pk: [0, None]}


def test_insert(tokens, user):
    about = {"user": user, "family_id": family_of(tokens).pk, "created": timezone.now()}
    ours, plain = (AuditEvent(kind="x", detail="%s '\u00e9", **about) for _ in range(2))
    insert(ours)
    plain.save()
    first, second = (model_to_dict(e, exclude=["id"]) for e in AuditEvent.objects.filter(kind="x"))
    assert first == second


def test_rows_with_different_nulls_are_sent_in_order_beside_an_update(tokens, user):
    rows = [AuditEvent(kind="x", user=user), AuditEvent(kind="x", bucket="b", detail="%s; --")]
    count_again = PreparedUpdate(lambda: AuditEvent.objects.filter(kind=Param("kind")), count=2)
    send(insertion(*rows), count_again.statement(kind="x"), insertion(AuditEvent(kind="x")))
    stored = AuditEvent.objects.filter(kind="x").order_by("pk")
    assert list(stored.values_list("user", "bucket", "detail", "count")) == [
        (user.pk, None, "", 2),
        (None, "b", "%s; --", 2),
        (None, None, "", 1),
    ]


def _adding(amount):
    return PreparedUpdate(
        lambda: TokenFamily.objects.filter(pk=Param("pk", UUIDField)),
        rotations=F("rotations") * 10 + amount,
    )


@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("may_be_lost", [False, True])
def test_updates_together_keep_their_order_and_are_all_or_nothing(tokens, may_be_lost):
    key = {"pk": family_of(tokens).pk}
    update_together([(_adding(1), key), (_adding(2), key)], may_be_lost=may_be_lost)
    assert family_of(tokens).rotations == 12
    impossible = PreparedUpdate(TokenFamily.objects.all, rotations=None)
    with pytest.raises(IntegrityError):
        update_together([(_adding(3), key), (impossible, {})], may_be_lost=may_be_lost)
    assert family_of(tokens).rotations == 12


@pytest.mark.skipif(connection.vendor != "postgresql", reason="The setting is PostgreSQL's.")
@pytest.mark.django_db(transaction=True)
@pytest.mark.parametrize("block", [nullcontext, atomic])
def test_updates_that_may_be_lost_leave_other_writes_durable(tokens, block):
    def setting():
        with connection.cursor() as cursor:
            cursor.execute("SHOW synchronous_commit")
            return cursor.fetchone()

    before = setting()
    with block():
        update_together([(_adding(1), {"pk": family_of(tokens).pk})], may_be_lost=True)
        assert setting() == before
