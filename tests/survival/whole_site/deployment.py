"""A site with every feature on, and what its operator and users do to it.

The app's models are read only to find a page in admin.
"""

import html
import re
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

from django import forms
from django.conf import settings
from django.contrib.auth import get_user_model
from django.contrib.auth.hashers import PBKDF2PasswordHasher
from django.core.management import CommandError
from django.core.signals import setting_changed
from django.test import override_settings

from mcp_oauth.conf.types import DEVICE_CODE
from mcp_oauth.connections import revoke_connections
from mcp_oauth.models import Client
from tests.adoption import dot
from tests.company.idp import trusted, verified_person
from tests.console.conftest import ADMIN
from tests.support.factories import PASSWORD, UserFactory, staff
from tests.support.http import CALLBACK, SCOPES, App
from tests.support.records import command
from tests.survival.whole_site import model
from tests.survival.whole_site.model import ACME, CUSTOMERS, LINKED, LOWER_ACME, PLAIN

USERS = ("ann", "bob")
PLATFORM = "https://platform.test"
# Made by the operator, self-registered, imported, and made by a workload's first request.
DESK, CLI, OLD, JOBS = "desk", "cli", "old", "jobs"
# These get tokens for themselves: one as a user, and one as nobody.
ROBOT, SERVICE = "robot", "service"
ACTS_AS = {ROBOT: "ann", SERVICE: None}
CLIENTS = (DESK, CLI, OLD, JOBS, ROBOT, SERVICE)


class Choices(forms.Form):
    organisation = forms.ChoiceField(choices=[(each, each) for each in ("north", "North")])
    teams = forms.MultipleChoiceField(choices=[(each, each) for each in ("red", "blue", "green")])


class Hasher(PBKDF2PasswordHasher):
    @property
    def iterations(self):
        return settings.HASHER_ITERATIONS


def admit_all(*, user, params, context):
    return True


class Deployment:
    """Users and clients go by the names above, and resources by their paths."""

    def __init__(self, site, provider):
        self.site, self.provider = site, provider
        self.credentials = {JOBS: ("workload:jobs", None)}
        self.passwords = dict.fromkeys(USERS, PASSWORD)
        self.operator_id = None
        self.iterations, self.encryption_keys = 1, ["0" * 40]
        self.withdrawn, self.is_respelled, self.has_more = set(), False, False

    # Settings

    def url(self, resource):
        return self.site.url + resource

    def _spelled(self, resource):
        if not self.is_respelled:
            return self.url(resource)
        parts = urlsplit(self.site.url)
        return f"{parts.scheme}://{parts.netloc.upper()}{parts.path}{resource}/"

    def _options(self):
        resources = [PLAIN, CUSTOMERS, *["/mcpx"] * self.has_more]
        scopes = SCOPES | ({"share": "Share your notes"} if self.has_more else {})
        return {
            "ISSUER": self.site.url,
            "RESOURCES": [
                {"URL": self._spelled(LINKED), "UPSTREAM": "acme"},
                *(self._spelled(each) for each in resources if each not in self.withdrawn),
            ],
            "SCOPES": {name: text for name, text in scopes.items() if name not in self.withdrawn},
            "UPSTREAMS": {"acme": self.provider.settings()},
            "UPSTREAM_IDLE_SECONDS": None,
            "TRUSTED_ISSUERS": {
                "corp": trusted(),
                "jobs": trusted(KIND="workload", ISSUER=PLATFORM),
            },
            "DEVICE_FLOW": True,
            "OPENID_CLAIMS": verified_person,
            "CONSENT_FORM": Choices,
            "CAN_AUTHORIZE": admit_all,
            "REFRESH_REUSE": "forgiving",
            "SLIDING_EXPIRY": True,
            "SIGNING_ALGORITHM": "EdDSA",
            "ENCRYPTION_KEYS": self.encryption_keys,
            "ACCESS_TOKEN_SECONDS": model.ACCESS_SECONDS,
            "REFRESH_TOKEN_SECONDS": model.REFRESH_SECONDS,
            "REFRESH_GRACE_SECONDS": model.GRACE_SECONDS,
            "CODE_SECONDS": model.CODE_SECONDS,
            "RETENTION_SECONDS": model.RETENTION_SECONDS,
        }

    @contextmanager
    def serving(self):
        with override_settings(
            MCP_OAUTH=self._options(),
            PASSWORD_HASHERS=[f"{__name__}.Hasher"],
            HASHER_ITERATIONS=self.iterations,
            DEBUG_PROPAGATE_EXCEPTIONS=True,
        ):
            yield

    def deploy(self, **changes):
        vars(self).update(changes)
        settings.MCP_OAUTH, settings.HASHER_ITERATIONS = self._options(), self.iterations
        setting_changed.send(None, setting="MCP_OAUTH", value=settings.MCP_OAUTH, enter=True)

    def change_encryption_key(self):
        (old,) = self.encryption_keys
        new = f"{int(old) + 1:040}"
        self.deploy(encryption_keys=[new, old])
        command("mcp_keys", "reencrypt")
        self.deploy(encryption_keys=[new])

    # Who there is

    def install(self):
        for name in USERS:
            UserFactory(username=name)
        self.operator_id = UserFactory(is_staff=True, is_superuser=True).pk
        for name in (DESK, ROBOT, SERVICE):
            self.make_client(name)
        app = self.site.app(grant_types=["authorization_code", "refresh_token", DEVICE_CODE])
        self.credentials |= {CLI: (app.client_id, None), OLD: (OLD, dot.SECRET)}
        dot.application(OLD)
        self.import_from_dot()

    def make_client(self, name):
        limits = [f"--resource={self.url(each)}" for each in (PLAIN, CUSTOMERS)]
        options = {
            DESK: ["--device", f"--redirect-uri={CALLBACK}"],
            ROBOT: ["--client-credentials", f"--user={ACTS_AS[ROBOT]}"],
            SERVICE: ["--client-credentials", *limits],
        }[name]
        made = command("mcp_clients", "setup", f"--client-id={name}", *options, "--json")
        self.credentials[name] = (name, made["client_secret"])

    def import_from_dot(self, *, may_skip=False):
        with suppress(*[CommandError] * may_skip):
            dot.move_in(client=OLD, resource=self.url(ACME))

    def user(self, name):
        return get_user_model().objects.get(username=name)

    def app(self, name):
        return App(self.site, *self.credentials[name])

    def browser(self, name):
        return self.site.browser(self.user(name))

    def call(self, token, resource):
        view = resource if resource in (ACME, LOWER_ACME) else f"{resource}/echo"
        return self.site.call(token, view)

    # Users

    def disconnect(self, name, family_id):
        browser = self.browser(name)
        page = browser.get("/oauth/connections")
        assert browser.submit(page, disconnect=family_id).status_code == 302

    def change_password(self, name):
        self.passwords[name] += "!"
        user = self.user(name)
        user.set_password(self.passwords[name])
        user.save()

    def rehash_twice(self, name):
        """A double click after an upgrade: both logins read the user before either writes."""
        self.deploy(iterations=self.iterations + 1)
        before = self.user(name).password
        for user in [self.user(name), self.user(name)]:
            assert user.check_password(self.passwords[name])
        assert self.user(name).password != before

    def set_active(self, name, is_active):
        user = self.user(name)
        user.is_active = is_active
        user.save()

    # The operator

    def revoke_connections(self, **filters):
        actual = {"user": self.user, "client": lambda name: self.credentials[name][0]}
        actual |= {"resource": self.url, "context": dict}
        revoke_connections(**{name: actual[name](value) for name, value in filters.items()})

    def _operator(self):
        return self.site.browser(get_user_model().objects.get(pk=self.operator_id))

    def confirm(self, url):
        browser = self._operator()
        done = browser.submit(browser.get(url))
        assert done.status_code == 302, done.text[-800:]

    def client_page(self, name):
        """None if admin has no such client."""
        client = Client.objects.filter(client_id=self.credentials[name][0]).first()
        return client and f"{ADMIN}/client/{client.pk}"

    def save_client(self, name, browser=None, **changes):
        browser = browser or self._operator()
        page = browser.get(f"{self.client_page(name)}/change/")
        saved = browser.submit(page, **_untouched_fields(page.text) | changes)
        assert saved.status_code == 302, re.findall("errorlist.*?</ul>", saved.text)

    def edit_as_a_clerk_who_leaves(self):
        clerk, grants = staff("change_client"), ["authorization_code", DEVICE_CODE]
        browser = self.site.browser(clerk)
        self.save_client(DESK, browser, grant_types=[*grants, "client_credentials"])
        self.save_client(DESK, browser, grant_types=grants)
        self.confirm(f"/admin/auth/user/{clerk.pk}/delete/")


def _untouched_fields(page):
    """What a browser posts besides hidden fields and ticked boxes."""
    fields = dict(re.findall(r'<input type="(?:text|number)" name="(\w+)" value="([^"]*)"', page))
    fields |= re.findall(r'<textarea name="(\w+)"[^>]*>\n?(.*?)</textarea>', page, re.S)
    for name, options in re.findall(r'<select name="(\w+)"(.*?)</select>', page, re.S):
        chosen = re.search(r'<option value="([^"]*)" selected', options)
        fields[name] = chosen[1] if chosen else ""
    return {name: html.unescape(value) for name, value in fields.items()}
