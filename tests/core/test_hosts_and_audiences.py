"""Resources on several hosts."""

import gc
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from mcp_oauth import conf
from tests.support.http import ISSUER, error
from tests.support.servers import at_once

OTHER = "https://other.test"


@pytest.fixture(autouse=True)
def any_host(settings):
    settings.ALLOWED_HOSTS = ["*"]


def test_the_requests_host_comes_before_the_longest_path(site, app, user, configure):
    configure(RESOURCES=[ISSUER, f"{OTHER}/mcp"])
    ours, theirs = app.connect(user), app.connect(user, resource=f"{OTHER}/mcp")
    assert (site.accepts(ours), site.accepts(theirs)) == (True, False)
    there = f"{OTHER}/mcp/echo"
    assert (site.accepts(ours, there), site.accepts(theirs, there)) == (False, True)
    assert site.call(theirs, headers={"Host": "OTHER.test:443"}).status_code == 200


@pytest.mark.parametrize("path", ["/mcp/echo", "/mcp/async", "/other/echo"])
@pytest.mark.parametrize("host", ["unlisted.test", "site.test:444"])
def test_an_unlisted_host(site, app, user, configure, host, path):
    configure(RESOURCES=[f"{ISSUER}/mcp", f"{OTHER}/mcp"])
    assert error(site.call(app.connect(user), path, {"Host": host})) == (421, "misdirected_request")


def test_an_unlisted_host_at_the_proxy(site, tokens, configure):
    configure(
        RESOURCES=[{"URL": f"{h}/mcp", "BACKEND": "http://127.0.0.1:1"} for h in (ISSUER, OTHER)]
    )
    assert site.call(tokens, "/mcp", {"Host": "unlisted.test"}).status_code == 421


def test_another_hosts_path_is_not_served_here(site, app, user, configure):
    configure(RESOURCES=[f"{ISSUER}/mcp", f"{OTHER}/other"])
    theirs = app.connect(user, resource=f"{OTHER}/other")
    assert site.call(theirs, "/other/echo").status_code == 421


@pytest.mark.parametrize("more", [[], [f"{OTHER}/other"]])
def test_a_proxy_that_rewrites_the_host(site, tokens, configure, more):
    configure(RESOURCES=[f"{ISSUER}/mcp", *more])
    assert site.call(tokens, headers={"Host": "app-1.internal:8000"}).status_code == 200


def test_loopback_is_one_host_whose_own_spelling_comes_first(site, configure):
    first, second = "http://localhost:8000", "http://127.0.0.1:8000"
    configure(RESOURCES=[f"{first}/mcp", f"{second}/mcp", f"{second}/other"])
    for url in (f"{first}/mcp", f"{second}/mcp", f"{first}/other"):
        origin, _, name = url.rpartition("/")
        challenge = site.http.post(f"{url}/echo").headers["WWW-Authenticate"]
        assert f'"{origin}/.well-known/oauth-protected-resource/{name}"' in challenge
    assert site.call("x", headers={"Host": "[::1]:8000"}).status_code == 421


def test_threads_that_read_the_settings_side_by_side_agree_on_the_audience(configure, monkeypatch):
    parse, both_parsing = conf.parse, threading.Barrier(2, timeout=10)

    def slowly(setting):
        with suppress(threading.BrokenBarrierError):
            both_parsing.wait()
            both_parsing.abort()  # The watch on streams may be reading too.
        return parse(setting)

    monkeypatch.setattr(conf, "parse", slowly)
    configure(RESOURCES=[f"{ISSUER}/mcp"])
    one, other = at_once(conf.get_config, conf.get_config)
    assert one.resources == other.resources == conf.get_config().resources


def test_a_reading_that_a_change_of_settings_overtakes_is_not_kept(configure, monkeypatch):
    parse, is_parsing, has_changed = conf.parse, threading.Event(), threading.Event()

    def slowly(setting):
        is_parsing.set()
        assert has_changed.wait(10)
        return parse(setting)

    monkeypatch.setattr(conf, "parse", slowly)
    configure(DYNAMIC_REGISTRATION=True)
    with ThreadPoolExecutor() as pool:
        pool.submit(conf.get_config)
        assert is_parsing.wait(10)
        configure(DYNAMIC_REGISTRATION=False)
        has_changed.set()
    assert not conf.get_config().dynamic_registration


def test_a_strangers_long_host_is_not_kept(site, caplog):
    caplog.set_level("CRITICAL", "mcp_oauth")
    site.call("x", headers={"Host": "site.test:1"})
    tracemalloc.start()
    try:
        for number in range(20):
            answer = site.call("x", headers={"Host": f"site.test:{number:0250000}"})
            assert answer.status_code in (400, 401, 421)
        gc.collect()
        kept, _peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert kept < 2_500_000
