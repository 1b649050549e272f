"""The manual keeps up with the code."""

import re
from importlib import import_module

import pytest

from mcp_oauth.conf import parsing
from mcp_oauth.conf.reader import Reader
from mcp_oauth.refusals.reasons import Reason
from tests.support.http import ISSUER
from tests.support.servers import ROOT

DOCS = ROOT / "docs"


def test_every_setting_and_check_is_listed_and_no_other(monkeypatch):
    keys = set()
    monkeypatch.setattr(Reader, "reject_unknown_keys", lambda reader: keys.update(reader.known))
    parsing.parse({"ISSUER": ISSUER, "UPSTREAMS": {"any": {}}, "TRUSTED_ISSUERS": {"any": {}}})
    sources = [ROOT / "mcp_oauth/apps.py", *ROOT.glob("mcp_oauth/checks/*.py")]
    checks = re.findall(r"mcp_oauth\.([EW]\d{3})", "".join(each.read_text() for each in sources))
    first_cells = re.findall(r"^\| (`.*?) \|", (DOCS / "settings.md").read_text(), re.M)
    assert set(re.findall(r"\w+", " ".join(first_cells))) == keys | set(checks)


def test_every_public_name_is_listed():
    page = (DOCS / "api.md").read_text()
    for name in re.findall(r"`(mcp_oauth\.[\w.]+)`", page):
        module = import_module(name)
        for public in getattr(module, "__all__", ()) if name != "mcp_oauth.models" else ():
            assert hasattr(module, public)
            assert f"`{public}`" in page


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md")):
        for link in re.findall(r'(?:\]\(|src=")([^)"]+)', page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), (page, link)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.M)
                assert anchor in [each.replace(" ", "-") for each in headings], (page, link)


def test_every_reason_is_listed_with_its_remedy():
    rows = re.findall(r"^\| `.*", (DOCS / "reasons.md").read_text(), re.M)
    assert rows == [f"| `{r.code}` | `{r.error}` | {r.summary} | {r.advice} |" for r in Reason]


def hook(*args, **kwargs):
    """Stands for the functions that a page has its reader write."""


@pytest.mark.parametrize("page", ["calls", "company", "upstream"])
def test_settings_can_be_pasted_on_the_quick_start(page):
    blocks = re.findall(r"```python\n(MCP_OAUTH.*?)```", (DOCS / f"{page}.md").read_text(), re.S)
    assert blocks
    for block in blocks:
        setting = {"ISSUER": "http://127.0.0.1:8000"}
        runnable = re.sub(r"(accounts\.sso|mysite\.policy)\.\w+", f"{__name__}.hook", block)
        exec(runnable, {"MCP_OAUTH": setting})
        config, problems = parsing.parse(setting)
        assert problems == []
        assert config.resource("http://127.0.0.1:8000/mcp")
