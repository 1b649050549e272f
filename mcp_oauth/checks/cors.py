"""django-cors-headers answers every preflight itself, without the headers that MCP needs."""

import re
from collections.abc import Iterator

from django.conf import settings
from django.core.checks import CheckMessage

from mcp_oauth.checks.messages import MayStopClients
from mcp_oauth.checks.urlconf import sample_paths
from mcp_oauth.conf import Config
from mcp_oauth.conf.paths import are_included, path_of, without_script_prefix
from mcp_oauth.resources.address import PLACEHOLDER

_EVERY_PATH = r"^.*$"


def check(config: Config) -> Iterator[CheckMessage]:
    if "corsheaders.middleware.CorsMiddleware" not in settings.MIDDLEWARE or not are_included():
        return
    token = without_script_prefix(path_of("token"))
    servers = [without_script_prefix(each.path) for each in config.resources]
    taken = getattr(settings, "CORS_URLS_REGEX", _EVERY_PATH)
    samples = (without_script_prefix(path) for e in config.resources for path in sample_paths(e))
    paths = (token, "/.well-known/oauth-authorization-server", *samples)
    if any(re.match(taken, path) for path in paths):
        roots = dict.fromkeys(["/.well-known", token.rpartition("/")[0], *servers])
        regex = f"^(?!({'|'.join(map(_as_regex, roots))})(/|$))"
        if taken != _EVERY_PATH:  # The remedy must not widen the site's own choice.
            regex += f"(?:{getattr(taken, 'pattern', taken)})"
        yield MayStopClients(
            "django-cors-headers takes over our paths, so clients in a browser cannot connect.",
            hint=f'Leave those paths to us: CORS_URLS_REGEX = r"{regex}"',
            id="mcp_oauth.W017",
        )


def _as_regex(pattern: str) -> str:
    """Each placeholder stands for anything but a slash."""
    return "[^/]+".join(map(re.escape, PLACEHOLDER.split(pattern)[::2]))
