"""URLconfs and middleware of the kinds that real products have."""

from types import ModuleType

from django.conf import settings
from django.db import transaction

REROUTING = f"{__name__}.Rerouting"
IN_ONE_TRANSACTION = f"{__name__}.in_one_transaction"
MERGING_POLICY = f"{__name__}.merging_policy"


def urlconf(*patterns):
    module = ModuleType("urls")
    module.urlpatterns = list(patterns)
    return module


class Rerouting:
    """Serves each request from the setting REQUEST_URLCONF."""

    def __init__(self, get_response):
        self.get_response = get_response

    def __call__(self, request):
        request.urlconf = settings.REQUEST_URLCONF
        return self.get_response(request)


def merging_policy(get_response):
    """Like pretix's, it adds a view's policy to its own, and raises on what it does not know."""

    def middleware(request):
        response = get_response(request)
        policy = {"default-src": ["https://cdn.test"], "form-action": ["'self'"], "style-src": []}
        for part in filter(None, response.get("Content-Security-Policy", "").split(";")):
            name, *sources = part.split()
            policy[name] += sources
        parts = (" ".join([name, *sources]) for name, sources in policy.items())
        response["Content-Security-Policy"] = "; ".join(parts)
        return response

    return middleware


def in_one_transaction(get_response):
    """Unlike ATOMIC_REQUESTS, our views cannot opt out of it."""
    return transaction.atomic()(get_response)
