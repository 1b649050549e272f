"""The log of calls in admin, on a user's own page, and in its API."""

import csv
import io
import re
from datetime import datetime, timedelta
from html import unescape

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from mcp_oauth.admin import usage
from mcp_oauth.models import TokenFamily, ToolCall
from tests.console.conftest import ADMIN
from tests.support.factories import UserFactory, staff
from tests.support.records import family_of
from tests.support.servers import live_site

CALLS, OVERVIEW, OWN = f"{ADMIN}/toolcall/", f"{ADMIN}/overview/", "/oauth/connections"
API = "/oauth/api/connections"


@pytest.fixture(autouse=True)
def _log(configure):
    configure(CALL_LOG=True)


def log(family, tool, outcome="done", ms=5, days=0, times=1, **columns):
    if family:
        columns |= {"family": family, "user": family.user, "client_id": family.public_client_id}
    columns |= {"tool": tool, "outcome": outcome, "duration": timedelta(milliseconds=ms)}
    created = timezone.now() - timedelta(days=days)
    rows = [ToolCall(created=created, **columns) for _each in range(times)]
    ToolCall.objects.bulk_create(rows)


def page_of(family):
    return f"{ADMIN}/tokenfamily/{family.pk}/change/"


def tools_in(text):
    return re.findall("<code>(.*?)</code>", text)


def rows_in(response):
    assert response.headers["Content-Type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


def reads_of_the_log(browser, url):
    with CaptureQueriesContext(connection) as queries:
        assert browser.get(url).status_code == 200
    return sum(ToolCall._meta.db_table in each["sql"] for each in queries)


@pytest.fixture
def family(tokens):
    return family_of(tokens)


def test_the_list_and_its_export_are_filtered_alike(site, family, operator):
    other = family_of(site.app(client_name="Zed").connect(UserFactory(username="maria")))
    log(family, "old", days=9)
    log(other, "add_note", "refused", reason="insufficient_scope")
    log(None, "search")
    yesterday = (timezone.now() - timedelta(days=1)).isoformat()
    for params, expected in (
        ({}, ["search", "add_note", "old"]),
        ({"outcome__exact": "done"}, ["search", "old"]),
        ({"created__lt": yesterday}, ["old"]),
        ({"tool": "search"}, ["search"]),
        ({"user": family.user_id}, ["old"]),
        ({"client_id": other.public_client_id}, ["add_note"]),
        ({"client_id": ""}, ["search"]),
        ({"family": family.pk}, ["old"]),
        ({"family": family.pk, "tool": "search"}, []),
        *(
            ({"q": q}, ["add_note"])
            for q in ("NOTE", "mari", "zed", "insufficient_scope", other.pk)
        ),
    ):
        page = operator.get(CALLS, params=params).text
        assert tools_in(page) == expected, params
        export = unescape(re.search('href="([^"]*)">Export CSV', page)[1])
        assert [row["tool"] for row in rows_in(operator.get(export))] == expected[::-1], params


@pytest.mark.parametrize("path", ["", "export/"])
def test_bad_filters(family, operator, path):
    log(family, "read")
    for query in ("user=x", "family=x", "tool=%00", "created__gte=x", "user__password__gte=a"):
        assert operator.get(f"{CALLS}{path}?{query}").status_code in (302, 400), query
    for query in ("q=%00", f"user={'9' * 30}", "o=9", "p=9"):
        assert operator.get(f"{CALLS}{path}?{query}").status_code in (200, 302, 400), query


def test_pages_of_the_list_are_newest_first(family, operator):
    for days in range(60):
        log(family, f"t{days}", days=days)
    shown = [tools_in(operator.get(CALLS, params={"p": p}).text) for p in (1, 2)]
    assert shown[0] + shown[1] == [f"t{days}" for days in range(60)]


def test_no_cell_is_a_formula(site, app, operator):
    family = family_of(app.connect(UserFactory(username="@ann")))
    safe = {
        **{name: f"'{name}" for name in ("=1+1", "+1", "-1", "@A1", " =1", "\uff1d1", '"=1')},
        "a;=1": "a;'=1",
        "a,=1": "a,'=1",
        "get-café": "get-café",
    }
    for name in safe:
        log(family, name, ms=12.5)
    rows = rows_in(operator.get(f"{CALLS}export/"))
    assert [row["tool"] for row in rows] == list(safe.values())
    assert {(r["username"], r["milliseconds"], r["connection"]) for r in rows} == {
        ("'@ann", "12.5", str(family.pk))
    }


def test_an_export_is_read_in_batches(family, operator):
    log(family, "read", times=2001)
    with CaptureQueriesContext(connection) as queries:
        assert len(rows_in(operator.get(f"{CALLS}export/"))) == 2001
    assert sum(each["sql"].endswith("LIMIT 1000") for each in queries) == 4


@pytest.mark.django_db(transaction=True)
def test_an_export_streams_under_asgi(superuser):
    log(None, "search", times=1500)
    # Django warns when it has to read a whole iterator into memory.
    with live_site({"CALL_LOG": True}, asgi="tests.console.strict_asgi:application") as site:
        assert len(rows_in(site.browser(superuser).get(f"{CALLS}export/"))) == 1500


def test_a_tools_name_stays_text(site, family, operator):
    log(family, '"><img src=x>')
    detail = f"{CALLS}{ToolCall.objects.get().pk}/change/"
    pages = [operator.get(url) for url in (CALLS, detail, OVERVIEW, page_of(family))]
    for page in (*pages, site.browser(family.user).get(OWN)):
        assert "&lt;img src=x&gt;" in page.text, page.url
        assert "<img src=x>" not in page.text, page.url


def test_a_call_whose_family_is_gone(family, operator):
    log(family, "read")
    TokenFamily.objects.all().delete()
    assert "Test app" in operator.get(CALLS, params={"family": family.pk}).text
    assert "has been deleted" in operator.get(f"{CALLS}{ToolCall.objects.get().pk}/change/").text
    assert rows_in(operator.get(f"{CALLS}export/"))[0]["connection"] == str(family.pk)


def test_the_overview(family, operator, monkeypatch):
    log(family, "forgotten", ms=9000, days=1, times=7)
    log(family, "quick", ms=10, times=3)
    log(family, "quick", "refused", ms=5000)
    for outcome, ms in (("error", 100), ("failed", 200), ("done", 900)):
        log(family, "slow", outcome, ms=ms)
    monkeypatch.setattr(usage, "MOST_RANKED", 7)
    page = operator.get(OVERVIEW).text
    assert re.findall("<title>((?:Calls|Failures|Refused): .*?)<", page) == [
        *("Calls: 7", "Calls: 7", "Failures: 2", "Refused: 1")
    ]
    assert re.findall(r"<code>(\w+)</code>.*?>(\d+).*?>(\d+)", page) == [
        *(("quick", "4", "0"), ("slow", "3", "2")),
        *(("slow", "200", "900"), ("quick", "10", "10")),
    ]
    assert "the latest 7 calls" in page


def test_a_connections_page_has_its_own_calls(family, operator):
    log(family, "first", days=1)
    log(family, "second")
    log(None, "search")
    assert tools_in(operator.get(page_of(family)).text) == ["second", "first"]


def test_calls_need_their_permission(site, family):
    log(family, "read_diary")
    without = site.browser(staff("view_tokenfamily", "view_auditevent"))
    reader = site.browser(staff("view_toolcall"))
    for url in (CALLS, f"{CALLS}export/", f"{CALLS}{ToolCall.objects.get().pk}/change/"):
        assert without.get(url).status_code == 403
        assert "read_diary" in reader.get(url).text
    for url in (OVERVIEW, page_of(family)):
        assert reads_of_the_log(without, url) == 0


def test_the_lists_queries_do_not_grow(site, family, operator):
    def count():
        with CaptureQueriesContext(connection) as queries:
            operator.get(CALLS)
        return len(queries)

    log(family, "read")
    before = count()
    for _each in range(2):
        log(family_of(site.app().connect(UserFactory())), "read")
    assert count() == before


def test_with_the_log_off_there_is_no_trace(site, family, operator, configure):
    assert CALLS in operator.get("/admin/").text
    configure(CALL_LOG=False)
    for url in ("/admin/", OVERVIEW, page_of(family), f"{ADMIN}/client/{family.client_id}/change/"):
        assert reads_of_the_log(operator, url) == 0
        assert not re.search("toolcall|Recent calls", operator.get(url).text)
    assert reads_of_the_log(site.browser(family.user), OWN) == 0


def test_users_see_each_apps_last_call(site, app, user, family):
    second, _unused = family_of(app.connect(user)), app.connect(user)
    log(family, "newest", "refused")
    log(family, "older", days=1)
    log(second, "other")
    log(family_of(app.connect(UserFactory())), "a_strangers")
    browser = site.browser(user)
    shown = re.findall(r'"tool">(\w+)</bdi> · (\w+)', browser.get(OWN).text)
    assert shown == [("other", "Done"), ("newest", "Refused")]
    assert reads_of_the_log(browser, OWN) == 1


def test_the_api_gives_the_last_call(site, app, user, family, configure):
    app.connect(user)
    log(family, "older", days=1)
    log(family, "newest", "error")
    browser = site.browser(user)
    unused, used = browser.get(API).json()["results"]
    assert unused["last_call"] is None
    assert "last_call" in used["untrusted"]
    assert (used["last_call"]["tool"], used["last_call"]["outcome"]) == ("newest", "error")
    assert datetime.fromisoformat(used["last_call"]["created"]) == ToolCall.objects.last().created
    assert reads_of_the_log(browser, API) == 1
    configure(CALL_LOG=False)
    assert reads_of_the_log(browser, API) == 0
    assert [each["last_call"] for each in browser.get(API).json()["results"]] == [None, None]
