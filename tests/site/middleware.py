from unittest import mock

from django.contrib.auth.models import AnonymousUser
from django.db import OperationalError, connection

STRICT = "default-src 'self'; form-action 'self'"
seen = []


def noting_the_caller(get_response):
    def middleware(request):
        access = getattr(request, "auth", None)
        seen.append((request.user.get_username(), access and access.scopes))
        return get_response(request)

    return middleware


def choosing_the_urlconf(get_response):
    def middleware(request):
        if name := request.headers.get("X-Urlconf"):
            request.urlconf = name
        return get_response(request)

    return middleware


def signing_out(get_response):
    def middleware(request):
        request.user = AnonymousUser()
        return get_response(request)

    return middleware


def strict_csp(get_response):
    """Like Django's own CSP middleware and django-csp, it leaves a view's own policy alone."""

    def middleware(request):
        response = get_response(request)
        response.setdefault("Content-Security-Policy", STRICT)
        if request.path.startswith("/oauth/"):  # It would break Django's own forms elsewhere.
            response.setdefault("Referrer-Policy", "no-referrer")
        return response

    return middleware


def failing_database(get_response):
    """Fails the request's nth statement, as X-Fail-At asks. A commit counts twice: it can fail
    before it takes effect, or after, when only the answer is lost."""

    def middleware(request):
        remaining = [int(request.headers.get("X-Fail-At", 0))]

        def step():
            remaining[0] -= 1
            if remaining[0] == 0:
                raise OperationalError("the connection was lost")

        def execute(run, *args):
            step()
            return run(*args)

        def commit():
            step()
            real_commit()
            lost_commit.append(remaining[0] == 1)
            step()

        connection.ensure_connection()  # Its own set-up statements are not counted.
        real_commit, lost_commit = connection.commit, []
        with connection.execute_wrapper(execute), mock.patch.object(connection, "commit", commit):
            response = get_response(request)
        response["X-Failed"] = "after commit" if any(lost_commit) else str(remaining[0] <= 0)
        return response

    return middleware
