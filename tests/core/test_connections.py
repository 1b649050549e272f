"""Listing connections, and ending one by its id, from code and by command."""

import random

import pytest
from django.core.management import CommandError

from mcp_oauth.connections import list_connections, revoke_connections
from mcp_oauth.models import Revocation, TokenFamily
from mcp_oauth.testing import token_for
from mcp_oauth.tokens import endings, narrowing
from tests.support.factories import UserFactory
from tests.support.http import ISSUER, ok
from tests.support.records import command, family_of, row_of

MCP, OTHER = f"{ISSUER}/mcp", f"{ISSUER}/other"


def ids(**filters):
    return {each.id for each in list_connections(**filters)}


def test_the_record(site, app, user, tokens):
    site.call(tokens)
    (found,), family = list_connections(user=user), family_of(tokens)
    assert vars(found) == {
        "id": family.pk,
        "user_id": user.pk,
        "username": user.username,
        "client_id": app.client_id,
        "client_name": "Test app",
        "resource": MCP,
        "scopes": ["read"],
        "context": {},
        "grant": "authorization_code",
        "status": "active",
        "created": family.created,
        "verified": False,
        "last_used_at": family.last_used_at,
        "expires_at": family.expires_at,
    }


def test_each_filter_and_only_live_ones(site, app, user, tokens, advance):
    own = family_of(tokens).pk
    theirs = row_of(token_for(UserFactory(), resource=OTHER, context={"teams": [7]})).family_id
    assert ids() == {own, theirs}
    assert ids(user=user) == ids(client=app.client_id) == ids(resource=f"{MCP}/") == {own}
    assert ids(context={"teams": "7"}) == ids(id=str(theirs)) == {theirs}
    assert ids(user=user, id=theirs) == ids(id="nonsense") == ids(client="a\0") == set()
    advance(hours=2)
    assert ids() == {own}
    revoke_connections(id=own)
    assert ids() == set()


@pytest.mark.parametrize("name", ["user", "client", "resource", "context", "id"])
@pytest.mark.parametrize("function", [list_connections, revoke_connections])
def test_an_empty_filter_is_never_everybody(site, function, name):
    with pytest.raises(ValueError, match="empty"):
        function(**{name: None})


def test_an_id_ends_that_one_if_the_other_filters_agree(site, app, user, tokens):
    second, under_way, first = app.connect(user), app.code(user), family_of(tokens).pk
    assert revoke_connections(id=first, user=UserFactory()) == 0
    assert revoke_connections(id=first, resource=OTHER) == 0
    token_for(user, context={"team": "a.b"})
    (of_a_team,) = ids(context={"team": "a.b"})
    assert revoke_connections(id=of_a_team, context={"team": "a.c"}) == 0
    assert revoke_connections(id="nonsense", user=user) == 0
    assert [revoke_connections(id=str(first), user=user) for _ in range(2)] == [1, 0]
    assert (site.accepts(tokens), site.accepts(second)) == (False, True)
    ok(app.exchange(under_way))


def test_pages_miss_nothing_while_rows_go(site, user, advance, django_assert_num_queries):
    for number in range(9):
        token_for(user, context={"team": "a.b" if number % 3 else "a.c"})  # Not narrowed in SQL.
        advance(seconds=number % 2)
    expected, seen, after = (
        [each.id for each in list_connections(context={"team": "a.b"})],
        [],
        None,
    )
    for _page in range(3):
        page = list_connections(context={"team": "a.b"}, limit=2, after=after)
        seen, after = [*seen, *(each.id for each in page)], page.next
        TokenFamily.objects.filter(pk=page[-1].id).delete()
    assert (seen, len(seen), after) == (expected, 6, None)
    with django_assert_num_queries(1):
        assert len(list_connections()) == 6
    for bad in ({"after": "x"}, {"after": "a:\ud800"}, {"limit": 0}, {"limit": 1001}):
        with pytest.raises(ValueError, match=r"after|limit"):
            list_connections(**bad)


VALUES = [7, "7", 17, -7, 7.0, 1e-07, "1e-07", 10**20, True, "True", None, "None", "acme", "Acme"]
VALUES += ["a_b", "a-b", "a b", "a%", "é", 'a"b', "", [], {}]
URLS = [
    *(f"https://site.test/teams/{each}/mcp" for each in ("7", "17", "acme", "Acme", "%61cme")),
    *("https://SITE.test:443/teams/7/mcp/", "https://acme.site.test/mcp", "https://gone.test"),
    *("https://ACME.site.test:443/mcp//", "http://127.0.0.1:8000/mcp", "http://localhost:8000/mcp"),
]
PATTERNS = ["https://site.test/teams/{team}/mcp", "https://{tenant}.site.test/mcp"]


def test_the_database_leaves_out_nothing_that_is_named(site, configure):
    configure(RESOURCES=[*PATTERNS, "http://localhost:8000/mcp"])
    pick = random.Random(1).choice
    shapes = (lambda v: v, lambda v: [pick(VALUES), v], lambda v: {"id": v}, lambda v: [{"id": v}])
    contexts = [{key: shape(v)} for key in ("org", "0") for shape in shapes for v in VALUES]
    TokenFamily.objects.bulk_create(TokenFamily(resource=pick(URLS), context=c) for c in contexts)
    stored = list(TokenFamily.objects.all())
    filters = [Revocation(context=each) for each in contexts]
    for named in (*filters, *(Revocation(resource=url) for url in (*URLS, *PATTERNS))):
        found = TokenFamily.objects.filter(narrowing.families(named)).values_list("pk", flat=True)
        expected = {each.pk for each in stored if endings.names(named, each)}
        assert expected <= set(found), (named.context, named.resource)


def test_it_leaves_out_other_organisations(site):
    for number in (7, 17, 70):
        url = f"{ISSUER}/teams/{number}/mcp"
        TokenFamily.objects.create(resource=url, context={"one": number, "all": [1, number]})
    for filters in (
        {"resource": f"{ISSUER}/teams/7/mcp"},
        {"context": {"one": 7}},
        {"context": {"all": 7}},
    ):
        assert TokenFamily.objects.filter(narrowing.families(Revocation(**filters))).count() == 1


def test_the_command(site, app, user, tokens):
    other = token_for(UserFactory(), context={"team": 7})
    (listed,) = command("mcp_connections", "list", "--user", user.username, "--json")
    assert (listed["id"], listed["user_id"]) == (str(family_of(tokens).pk), user.pk)
    assert command("mcp_connections", "list").count(MCP) == 2
    assert command("mcp_connections", "revoke", "--id", listed["id"], "--json") == {"revoked": 1}
    assert family_of(tokens).revoked_reason == "revoked_by_operator"
    for bad in (
        [],
        ["--client="],
        ["--user=nobody"],
        ["--context=[1]"],
        [f"--context={'[' * 9999}"],
        ["--id=x"],
    ):
        with pytest.raises(CommandError):
            command("mcp_connections", "revoke", *bad)
    assert site.accepts(other)
    command("mcp_connections", "revoke", '--context={"team": 7}', f"--resource={MCP}")
    assert not site.accepts(other)


def test_a_keys_listed_client_id_is_a_filter(site, user, tokens):
    key = command("mcp_api_keys", "create", "--name=CI", f"--user={user.username}", "--json")
    (listed,) = list_connections(id=key["id"])
    assert revoke_connections(client=listed.client_id, id=family_of(tokens).pk) == 0
    assert revoke_connections(client=listed.client_id) == 1
    assert (site.accepts(key["key"]), site.accepts(tokens)) == (False, True)


def test_a_long_list_in_a_context(site, user):
    token_for(user, context={"teams": [1, 2]})
    assert revoke_connections(context={"teams": [1, 2] * 260}) == 1
