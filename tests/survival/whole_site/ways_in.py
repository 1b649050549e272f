"""What is sent at each step of each way in.

`begin` returns what the client then holds, `approve` says whether the user got through, and
`redeem` returns tokens, or None if the site refused.
"""

import json
import time
from urllib.request import HTTPErrorProcessor, ProxyHandler, build_opener

from oauth2_provider.models import get_application_model

from tests.adoption import dot
from tests.company.idp import Device, id_jag, redeem
from tests.support.http import App, ok, query
from tests.support.records import command
from tests.survival.whole_site import model
from tests.survival.whole_site.deployment import PLATFORM
from tests.survival.whole_site.model import Way


def tokens_in(response):
    # 429 answers only a request that fails anyway.
    assert response.status_code in (200, 400, 401, 429), response.text
    return response.json() if response.status_code == 200 else None


class WayIn:
    def __init__(self, deployment, terms):
        self.deployment, self.terms = deployment, terms
        self.app = terms.client and deployment.app(terms.client)
        self.resource, self.scope = deployment.url(terms.resource), " ".join(terms.scopes)

    def begin(self, ticket):
        return {}

    def consent(self, browser, page):
        """The client asks for `read`, and the user ticks any other scope."""
        answers = {"grant": list(self.terms.scopes), **self.terms.context}
        return browser.submit(page, allow="ticked", **answers)


class Code(WayIn):
    def authorize(self, browser):
        page = browser.get(self.app.authorize_url(resource=self.resource, scope="read"))
        assert page.status_code == 200, (page.headers.get("Location"), page.text[-800:])
        return self.consent(browser, page)

    def begin(self, ticket):
        return {"code": query(self.authorize(self.deployment.browser(self.terms.user)))["code"]}

    def redeem(self, held):
        return tokens_in(self.app.exchange(held["code"]))


class _KeepRedirects(HTTPErrorProcessor):
    def http_response(self, request, response):
        return response


class Provider(Code):
    opener = build_opener(ProxyHandler({}), _KeepRedirects)

    def begin(self, ticket):
        browser = self.deployment.browser(self.terms.user)
        away = self.authorize(browser).headers["Location"]
        assert away.startswith(self.deployment.provider.url), away
        cookies = dict(browser.http.cookies)
        del cookies["sessionid"]
        return {"away": away, "cookies": cookies}

    def approve(self, held):
        # Signed in anew, so that a refusal cannot come from Django's having ended the login.
        browser = self.deployment.browser(self.terms.user)
        browser.http.cookies.update(held["cookies"])
        with self.opener.open(held["away"]) as at_provider:
            back = browser.get(at_provider.headers["Location"])
        assert back.status_code < 500, back.text
        held["code"] = back.is_redirect and query(back).get("code")
        return bool(held["code"])


class DeviceCode(WayIn):
    def begin(self, ticket):
        return Device(self.app, resource=self.resource, scope="read").codes

    def approve(self, held):
        browser = self.deployment.browser(self.terms.user)
        page = browser.get(held["verification_uri_complete"])
        assert page.status_code < 500, page.text
        return 'name="allow"' in page.text and "is connected" in self.consent(browser, page).text

    def redeem(self, held):
        grant = "urn:ietf:params:oauth:grant-type:device_code"
        form = {"grant_type": grant, "device_code": held["device_code"]}
        return tokens_in(self.app.post("/oauth/token", **form))


class Assertion(WayIn):
    seconds = model.ASSERTION_SECONDS

    def claims(self):
        return {"resource": self.resource, "scope": self.scope}

    def begin(self, ticket):
        now, user = int(time.time()), self.deployment.user(self.terms.user)
        times = {"iat": now + ticket.issued_at - int(ticket.began), "exp": now + self.seconds}
        claims = {"aud": self.deployment.site.url, **times, **self.claims()}
        return {"assertion": id_jag(self.app, user, **claims)}

    def redeem(self, held):
        return tokens_in(redeem(self.app, held["assertion"]))


class Workload(Assertion):
    seconds = model.WORKLOAD_SECONDS

    def claims(self):
        return {"iss": PLATFORM, "typ": None, "client_id": None}

    def redeem(self, held):
        nobody = App(self.deployment.site, None)
        return tokens_in(redeem(nobody, held["assertion"], resource=self.resource))


class ApiKey(WayIn):
    def redeem(self, held):
        options = [f"--user={self.terms.user}", f"--resource={self.resource}"]
        options += [f"--scope={each}" for each in self.terms.scopes]
        options += [f"--context={json.dumps(self.terms.context)}"]
        made = command("mcp_api_keys", "create", "--name=key", *options, "--json")
        return {"access_token": made["key"]}


class ClientCredentials(WayIn):
    def redeem(self, held):
        form = {"grant_type": "client_credentials", "resource": self.resource, "scope": self.scope}
        return ok(self.app.post("/oauth/token", **form))


class Import(WayIn):
    """It has no `redeem`: one run of the command takes in all that wait."""

    def begin(self, ticket):
        application = get_application_model().objects.get(client_id=self.app.client_id)
        user, hours = self.deployment.user(self.terms.user), model.DOT_ACCESS_SECONDS / 3600
        tokens = dot.issue(application, user, scope=self.scope, hours=hours)
        return {name: tokens[name] for name in ("access_token", "refresh_token")}


WAYS_IN = {
    Way.CODE: Code,
    Way.DEVICE: DeviceCode,
    Way.PROVIDER: Provider,
    Way.ASSERTION: Assertion,
    Way.WORKLOAD: Workload,
    Way.API_KEY: ApiKey,
    Way.IMPORT: Import,
    Way.CLIENT_CREDENTIALS: ClientCredentials,
}
