"""Wagtail's catch-all, in a process of its own, since it changes the project that has it."""

import re
import subprocess
import sys

import pytest

from tests.support.servers import ROOT, clean_environment

pytestmark = pytest.mark.tooling

SETTINGS = """
from project.settings import *
INSTALLED_APPS += ["wagtail", "wagtail.search", "taggit"]
ROOT_URLCONF = "host_urls"
"""
URLS = """
from project.urls import include, path, urlpatterns as ours
pages = [path("", include("wagtail.urls"))]
urlpatterns = {}
"""
WITH_ITS_ADMIN = """
INSTALLED_APPS += ["wagtail.admin", "wagtail.users"]
LOGIN_URL = "wagtailadmin_login"
"""
BEFORE_THE_RECIPE = """
from django.contrib import admin
from django.urls import include, path, re_path
from mcp_oauth.guard import protect
from mcp_oauth.views import allow_popup
wagtail_urls, wagtailadmin_urls, server = "wagtail.urls", "wagtail.admin.urls", lambda request: None
"""


def checked(tmp_path, settings, urls, *options):
    (tmp_path / "host_settings.py").write_text(settings)
    (tmp_path / "host_urls.py").write_text(urls)
    env = clean_environment(DATA_DIR=str(tmp_path), PYTHONPATH=str(tmp_path))
    check = [sys.executable, "manage.py", "check", "--tag=mcp_oauth", "--settings=host_settings"]
    return subprocess.check_output(
        [*check, *options], cwd=ROOT, env=env, text=True, stderr=subprocess.STDOUT
    )


def test_the_manuals_recipe_lets_its_login_open_in_a_popup(tmp_path):
    page = (ROOT / "docs/packages.md").read_text()
    recipe = BEFORE_THE_RECIPE + re.search(r"## Wagtail.*?```python(.*?)```", page, re.S)[1]
    for urls, is_cut_off in ((recipe, False), (recipe.replace("allow_popup(", "("), True)):
        output = checked(tmp_path, SETTINGS + WITH_ITS_ADMIN, urls, "--deploy")
        assert ("mcp_oauth.W028" in output) is is_cut_off


@pytest.mark.parametrize(("order", "is_named"), [("pages + ours", True), ("ours + pages", False)])
def test_its_catch_all(tmp_path, order, is_named):
    output = checked(tmp_path, SETTINGS, URLS.format(order))
    assert ("(mcp_oauth.W016) wagtail.views.serve answers" in output) is is_named
    assert ("no issues" in output) is not is_named
