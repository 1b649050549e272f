"""Whatever the settings list and however it is spelled, every part finds the same resource."""

import re
from collections import namedtuple
from types import ModuleType

import pytest
from django.core.checks import run_checks
from django.core.exceptions import ImproperlyConfigured
from django.urls import include, path, re_path
from hypothesis import HealthCheck, example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from mcp_oauth.guard import protect
from mcp_oauth.models import TokenFamily
from tests.site.urls import echo
from tests.support.http import ok, query
from tests.support.records import claims_of, command, family_of
from tests.survival import rounds
from tests.upstream.test_proxy import Backend

DOCUMENT = "/.well-known/oauth-protected-resource"
OURS, ANY_PATH = path("", include("mcp_oauth.urls")), re_path("", protect(echo))
HOSTS = ("site.test", "www.site.test", "acme.site.test", "other.test")
WORDS = ("mcp", "acme", "Acme", "a!")  # No customer may have the last for a name.
SPELLINGS = ("plain", "capitals", "port", "slash", "escapes")

# "*" is a placeholder.
Entry = namedtuple("Entry", "host segments spelling has_backend", defaults=["plain", False])
Visit = namedtuple("Visit", "host segments spelling", defaults=["plain"])


def spell(host, segments, spelling):
    host = host.upper() if spelling == "capitals" else host
    if spelling == "escapes":
        segments = [each if each == "*" else f"%{ord(each[0]):x}{each[1:]}" for each in segments]
    url = "/".join([f"https://{host}{':443' * (spelling == 'port')}", *segments])
    names = iter("abc")
    return re.sub(r"\*", lambda _: f"{{{next(names)}}}", url) + "/" * (spelling == "slash")


# The oracle, which is the rules of docs/guard.md.


def is_on(entry, host):
    return entry.host in (host, "*." + host.partition(".")[2])


def covers(entry, segments):
    pairs = zip(entry.segments, segments, strict=False)
    return len(entry.segments) <= len(segments) and all(own in ("*", given) for own, given in pairs)


def values_for(entry, visit):
    pairs = zip(entry.segments, visit.segments, strict=False)
    label = [visit.host.partition(".")[0]] if "*" in entry.host else []
    return label + [given for own, given in pairs if own == "*"]


def claimant(entries, visit):
    def rank(entry):
        values = values_for(entry, visit)
        return -len(entry.segments), "a!" in values, len(values)

    here = [each for each in entries if is_on(each, visit.host) and covers(each, visit.segments)]
    return min(here, key=rank, default=None)


def owner(entries, visit):
    entry = claimant(entries, visit)
    return entry if entry and "a!" not in values_for(entry, visit) else None


def url_of(entry, visit):
    return spell(*entry[:3]).format(**dict(zip("abc", values_for(entry, visit), strict=False)))


@st.composite
def cases(draw):
    words, spellings = st.sampled_from(WORDS), st.sampled_from(SPELLINGS)
    hosts = st.sampled_from(("*.site.test", "www.site.test", "site.test", "other.test"))
    segments = st.lists(st.sampled_from(("*", "mcp", "*", *WORDS)), max_size=2).map(tuple)
    entry = st.builds(Entry, hosts, segments, spellings, st.booleans())
    entries = draw(st.lists(entry, min_size=2, max_size=6, unique_by=lambda each: each[:2]))
    visits = []
    for near in draw(st.lists(st.sampled_from(entries), min_size=2, max_size=4)):
        host = draw(st.sampled_from([each for each in HOSTS if is_on(near, each)]))
        own = [draw(words) if each == "*" else each for each in near.segments]
        own = (*own, draw(words))[: len(own) + draw(st.sampled_from((0, 0, 1, -1)))]
        visits.append(Visit(host, own, draw(spellings)))
    return entries, visits, draw(st.sampled_from(entries)), draw(spellings), draw(st.booleans())


class World:
    def __init__(self, app, user, settings, backend):
        self.app, self.site, self.user = app, app.site, user
        self.settings, self.backend = settings, backend

    def configure(self, entries):
        """Each entry has a scope of its own, which tells whose an answer is."""
        self.entries, self.scopes = entries, {e: f"s{n}" for n, e in enumerate(entries)}
        resources = [
            {"URL": spell(*each[:3]), "SCOPES": [self.scopes[each]]}
            | ({"BACKEND": self.backend.url} if each.has_backend else {})
            for each in entries
        ]
        scopes = {f"s{n}": "" for n in range(7)}
        self.settings.MCP_OAUTH = self.settings.MCP_OAUTH | {
            "RESOURCES": resources,
            "SCOPES": scopes,
        }

    def route(self, *patterns):
        urlconf = ModuleType("urls")
        urlconf.urlpatterns = [OURS, *patterns]
        self.settings.ROOT_URLCONF = urlconf

    def check_refused(self, visit):
        if any(covers(each, visit.segments) for each in self.entries):
            assert self.site.http.post(spell(*visit)).status_code == 421
        else:
            with pytest.raises(ImproperlyConfigured):
                self.site.http.post(spell(*visit))
        if visit.segments:  # A bare origin may name the host's only resource.
            back = self.app.visit(self.user, resource=spell(*visit))
            assert query(back)["error"] == "invalid_target"

    def check_served(self, visit, entry):
        url, scope = url_of(entry, visit), self.scopes[entry]
        is_at = len(entry.segments) == len(visit.segments)
        challenge = self.site.http.post(spell(*visit)).headers["WWW-Authenticate"]
        document = ok(self.site.http.get(challenge.split('"')[1]))
        as_called = url.rstrip("/") + "/" * (visit.spelling == "slash")
        named = as_called if is_at and visit.segments else url
        assert (document["resource"], document["scopes_supported"]) == (named, [scope])
        guessed = self.site.http.get("/".join([f"https://{visit.host}{DOCUMENT}", *visit.segments]))
        assert guessed.json().get("resource") == (url if is_at else None)

        tokens = self.app.connect(self.user, resource=spell(*visit))
        assert (claims_of(tokens)["aud"], tokens["scope"]) == (url, scope)
        answer = ok(self.site.call(tokens, spell(*visit)))
        assert answer.get("resource", "backend") == (
            "backend" if entry.has_backend and is_at else url
        )
        return tokens

    def check_the_checks(self, segments):
        """A view that needs every scope is warned of those that none of its resources has."""
        self.route(path("/".join(segments), protect(echo, scopes=list(self.scopes.values()))))
        said = " ".join(each.msg for each in run_checks(tags=["mcp_oauth"]))
        self.route(ANY_PATH)
        theirs = {claimant(self.entries, Visit(host, segments)) for host in HOSTS} - {None}
        assert ("belongs to no resource" in said) == (not theirs)
        lacking = {self.scopes[each] for each in self.entries if theirs and each not in theirs}
        assert set(re.findall(r"needs the scope '(\w+)'", said)) == lacking

    def check_move(self, connections, old, spelling, stays_listed):
        new = old._replace(host=old.host.replace(".test", ".moved.test"), spelling="plain")
        others = [each for each in self.entries if each != old]
        former = self.entries if stays_listed else [*others, old]
        self.configure([*(self.entries if stays_listed else others), new])
        # A literal that is no longer listed may now look like a customer's URL.
        command("mcp_move_resource", spell(*old[:2], spelling), spell(*new[:3]), "--rename")
        for visit, entry, family in connections:
            own = visit._replace(segments=visit.segments[: len(entry.segments)])
            family.refresh_from_db()
            assert family.resource == url_of(new if owner(former, own) == old else entry, own)


ANY_CUSTOMER = Entry("*.site.test", ("*",), has_backend=True)
WWW, TEAMS = Entry("www.site.test", ("mcp",), "slash"), Entry("site.test", ("mcp", "*"))
EXAMPLES = [
    (  # Each is more specific than the one before.
        [ANY_CUSTOMER, Entry("*.site.test", ("mcp",)), WWW],
        [Visit("www.site.test", ("mcp",)), *(Visit("acme.site.test", (n,)) for n in WORDS[:2])],
        *(ANY_CUSTOMER, "port", False),
    ),
    (  # Two customers whose names differ in case, and one that cannot be.
        [Entry("site.test", ()), TEAMS],
        [Visit("site.test", ("mcp", name)) for name in WORDS[1:]],
        *(TEAMS, "escapes", False),
    ),
]


def test_every_part_finds_the_same_resource(app, user, settings):
    settings.ALLOWED_HOSTS, settings.LOGIN_URL = ["*"], "https://login.test/"

    @hypothesis_settings(
        max_examples=rounds(6, 300),
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(cases())
    @example(EXAMPLES[0])
    @example(EXAMPLES[1])
    def agree(case):
        entries, visits, *move = case
        TokenFamily.objects.all().delete()
        world.configure(entries)
        world.route(ANY_PATH)
        connections = []
        for visit in visits:
            if entry := owner(entries, visit):
                connections.append((visit, entry, family_of(world.check_served(visit, entry))))
            else:
                world.check_refused(visit)
        world.check_the_checks(visits[0].segments)
        world.check_move(connections, *move)

    with Backend() as backend:
        world = World(app, user, settings, backend)
        agree()
