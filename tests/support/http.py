"""An OAuth client and a browser that speak HTTP, to this process or to a real server."""

import base64
import hashlib
from html.parser import HTMLParser
from urllib.parse import parse_qsl, urlsplit

import httpx2
from django.core.handlers.wsgi import WSGIHandler
from django.core.signals import request_finished, request_started
from django.db import close_old_connections
from django.test import Client

ISSUER = "https://site.test"
CALLBACK = "https://app.test/callback"
VERIFIER = "v" * 43
CHALLENGE = base64.urlsafe_b64encode(hashlib.sha256(VERIFIER.encode()).digest()).decode()[:43]
SCOPES = {"read": "Read your notes", "write": "Change your notes", "admin": "Manage everything"}


class InProcess(httpx2.WSGITransport):
    def __init__(self, address="127.0.0.1", prefix="", **options):
        self.prefix = prefix
        super().__init__(app=None, remote_addr=address, **options)

    def handle_request(self, request):
        # As Django's test client does, or the test's own transaction would be closed.
        for signal in (request_started, request_finished):
            signal.disconnect(close_old_connections)
        try:
            self.app = self._django
            response = super().handle_request(request)
            content = b"".join(response.stream)
            response.stream.close()
            return httpx2.Response(response.status_code, headers=response.headers, content=content)
        finally:
            for signal in (request_started, request_finished):
                signal.connect(close_old_connections)

    def _django(self, environ, start_response):
        # As a proxy does that serves the site under a prefix, and passes /.well-known/ on as well.
        environ["PATH_INFO"] = environ["PATH_INFO"].removeprefix(self.prefix)
        return WSGIHandler()(environ, start_response)


def visit(url):
    """A page of a server on loopback. Loading the trusted certificates would take far longer."""
    return httpx2.get(url, trust_env=False, verify=False)


class Site:
    """Where requests go. With no URL, to Django in this process."""

    def __init__(self, url=None, address="127.0.0.1", verify=False, **in_process):
        self.url = url or ISSUER + in_process.get("prefix", "")
        self._options = {"verify": verify}
        if url is None:
            self._options = {"transport": InProcess(address, **in_process)}
        self.http = self.session()

    def session(self):
        # No keep-alive, so that requests spread over the workers.
        limits = httpx2.Limits(max_keepalive_connections=0)
        options = {"timeout": 40, "limits": limits, "trust_env": False, **self._options}
        return httpx2.Client(base_url=self.url, **options)

    def browser(self, user=None):
        return Browser(self, user)

    def register(self, **metadata):
        defaults = {
            "client_name": "Test app",
            "redirect_uris": [CALLBACK],
            "token_endpoint_auth_method": "none",
        }
        return self.http.post("/oauth/register", json=given(defaults | metadata))

    def app(self, **metadata):
        response = self.register(**metadata)
        assert response.status_code == 201, response.text
        body = response.json()
        return App(self, body["client_id"], body.get("client_secret"), body["redirect_uris"][0])

    def call(self, token, path="/mcp/echo", headers=(), **options):
        token = token["access_token"] if isinstance(token, dict) else token
        headers = {"Authorization": f"Bearer {token}", **dict(headers)}
        return self.http.post(path, headers=headers, **options)

    def accepts(self, token, path="/mcp/echo"):
        response = self.call(token, path)
        assert response.status_code in (200, 401), response.text
        return response.status_code == 200


class Browser:
    def __init__(self, site, user=None):
        self.http = site.session()
        self.get = self.http.get
        if user:
            client = Client()
            client.force_login(user)
            self.http.cookies.set("sessionid", client.cookies["sessionid"].value)

    def submit(self, page, form=-1, **fields):
        """Post one of the page's forms (the last, by default) as a browser would."""
        action, defaults = _Forms(page.text).forms[form]
        origin = f"{page.url.scheme}://{page.url.netloc.decode()}"
        url = page.url.join(action) if action else page.url
        return self.http.post(url, data=given(defaults | fields), headers={"Origin": origin})

    def log_in(self, page, username, password):
        response = self.submit(page, username=username, password=password)
        assert response.status_code == 302, response.text
        return self.get(page.url.join(response.headers["Location"]))

    def approve(self, url, username=None, password=None):
        """From an authorization URL to the redirect that ends the visit."""
        page = self.get(url, follow_redirects=True)
        if 'name="password"' in page.text:
            page = self.log_in(page, username, password)
        response = self.submit(page, allow="1")
        assert response.status_code == 302, response.text
        return response.headers["Location"]


class App:
    """An OAuth client. A parameter given as None is left out."""

    def __init__(self, site, client_id, secret=None, redirect_uri=CALLBACK):
        self.site, self.client_id, self.secret = site, client_id, secret
        self.redirect_uri = redirect_uri

    def authorize_url(self, **params):
        defaults = {
            "response_type": "code",
            "client_id": self.client_id,
            "redirect_uri": self.redirect_uri,
            "state": "xyz",
            "code_challenge": CHALLENGE,
            "code_challenge_method": "S256",
        }
        return f"/oauth/authorize?{httpx2.QueryParams(given(defaults | params))}"

    def visit(self, user, **params):
        return self.site.browser(user).get(self.authorize_url(**params))

    def code(self, user, **params):
        browser = self.site.browser(user)
        page = browser.get(self.authorize_url(**params))
        assert page.status_code == 200, (page.headers.get("Location"), page.text[-800:])
        return query(browser.submit(page, allow="1"))["code"]

    def post(self, path, auth=None, headers=None, **form):
        identity = {} if auth else {"client_id": self.client_id, "client_secret": self.secret}
        return self.site.http.post(path, data=given(identity | form), auth=auth, headers=headers)

    def exchange(self, code, **form):
        defaults = {"code": code, "code_verifier": VERIFIER, "redirect_uri": self.redirect_uri}
        return self.post("/oauth/token", **{"grant_type": "authorization_code"} | defaults | form)

    def connect(self, user, **params):
        redirect = {name: params[name] for name in ("redirect_uri",) if name in params}
        return ok(self.exchange(self.code(user, **params), **redirect))

    def refresh(self, token, **form):
        token = token["refresh_token"] if isinstance(token, dict) else token
        defaults = {"grant_type": "refresh_token", "refresh_token": token}
        return self.post("/oauth/token", **defaults | form)

    def revoke(self, token, **form):
        return self.post("/oauth/revoke", token=token, **form)


class _Forms(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.forms = []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        if tag == "form":
            self.forms.append((attrs.get("action"), {}))
        elif tag == "input" and (attrs.get("type") == "hidden" or "checked" in attrs):
            value = attrs.get("value", "on" if "checked" in attrs else "")
            self.forms[-1][1].setdefault(attrs["name"], []).append(value or "")


def given(values):
    return {name: value for name, value in values.items() if value is not None}


def query(redirect):
    url = redirect if isinstance(redirect, str) else redirect.headers["Location"]
    return dict(parse_qsl(urlsplit(url).query))


def ok(response):
    assert response.status_code == 200, response.text
    return response.json()


def error(response):
    return response.status_code, response.json().get("error")
