"""A user who answers on our page, or on the site's own. Both are asked the same things."""

import html
import re

from django.utils import timezone
from rest_framework_simplejwt.tokens import AccessToken

from tests.support.http import given, query

CONSENT_URL = "https://front.test/consent"
JWT = "rest_framework_simplejwt.authentication.JWTAuthentication"


class OurPage:
    def __init__(self, site, user):
        self.site, self.user = site, user
        self.log_in()

    def log_in(self):
        self.browser = self.site.browser(self.user)

    def open(self, url):
        self.page = self.browser.get(url)
        return self

    @property
    def sent_to(self):
        """Where the browser went without being asked anything."""
        return self.page.headers.get("Location")

    @property
    def text(self):
        return html.unescape(self.page.text)

    @property
    def boxes(self):
        found = re.findall(r'name="grant" value="(\w+)"( checked)?', self.page.text)
        return {name: bool(ticked) for name, ticked in found}

    def answer(self, allow=True, scopes=None, **form):
        """Where the browser goes next, or the text that it is shown."""
        button = {"allow": "1" if scopes is None else "ticked"} if allow else {"deny": "1"}
        response = self.browser.submit(self.page, **button, grant=scopes, **form)
        return response.headers.get("Location") or html.unescape(response.text)


class TheSites:
    """Its user has a token of simplejwt's, and no session."""

    def __init__(self, site, user):
        self.site, self.user, self.browser = site, user, site.browser()
        self.log_in()

    def log_in(self):
        self.token = AccessToken.for_user(self.user)
        self.token["auth_time"] = int(timezone.now().timestamp())

    def api(self, method, path, **options):
        headers = {"Authorization": f"Bearer {self.token}", **options.pop("headers", {})}
        # From another origin, and so with none of the browser's cookies.
        return self.site.session().request(method, f"/oauth/api/{path}", headers=headers, **options)

    def open(self, url):
        location = self.browser.get(url).headers["Location"]
        assert location.startswith(f"{CONSENT_URL}?request="), location
        self.path = f"consent/{query(location)['request']}"
        self.page = self.api("GET", self.path)
        return self

    @property
    def sent_to(self):
        return self.page.json().get("redirect_to")

    @property
    def text(self):
        return str(self.page.json())

    @property
    def boxes(self):
        return {each["name"]: each["ticked"] for each in self.page.json()["scope_choices"]}

    def answer(self, allow=True, scopes=None, **form):
        body = given({"allow": allow, "scopes": scopes, "form": form or None})
        response = self.api("POST", self.path, json=body)
        if response.status_code != 200:
            return str(response.json())
        url = response.json()["redirect_to"]
        return self.browser.get(url).text if "/oauth/device?" in url else url
