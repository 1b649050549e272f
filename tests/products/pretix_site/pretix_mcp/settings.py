from pretix.settings import *  # noqa: F403
from pretix.settings import INSTALLED_APPS, MIDDLEWARE, SITE_URL

INSTALLED_APPS += ["mcp_oauth", "pretix_mcp"]  # pretix has oauth2_provider already.
MIDDLEWARE.insert(
    MIDDLEWARE.index("django.contrib.auth.middleware.AuthenticationMiddleware") + 1,
    "mcp_oauth.middleware.GuardMiddleware",
)
MCP_OAUTH = {
    "ISSUER": SITE_URL,
    "REFRESH_REUSE": "forgiving",
    "CAN_CONSENT": "pretix_mcp.consent.can_consent",
}
