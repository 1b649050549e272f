"""One request to the site, and what it means if none can be made."""

from typing import Any

import requests

from mcp_oauth.doctor import Stop
from mcp_oauth.strings import uris


def send(
    session: requests.Session, step: str, method: str, url: str, **options: Any
) -> requests.Response:
    require_secure(page_of(url))
    try:
        # Passed on, since REQUESTS_CA_BUNDLE would take the place of the session's own.
        options |= {"verify": session.verify, "allow_redirects": False, "timeout": 10}
        return session.request(method, url, **options)
    except requests.exceptions.SSLError as error:
        remedy = "Serve the whole chain of a valid certificate. For a private CA: --ca-bundle."
        raise Stop("TLS", str(error), remedy) from None
    except (OSError, ValueError) as error:
        remedy = "Start the site. Check the host and port, here and in ISSUER and RESOURCES."
        raise Stop(step, f"{page_of(url)} cannot be reached: {error}", remedy) from None
    except Exception as error:  # The host may have patched requests or urllib3.
        remedy = (
            "This says nothing of the site. Some hosts, such as pretix, forbid their own code to "
            "call local addresses: examine the public URL, or allow them for this one command."
        )
        message = f"This process could not ask for {page_of(url)}: {error!r}"
        raise Stop(step, message, remedy) from None


def require_secure(url: str) -> None:
    if not uris.is_secure(url):
        raise Stop("TLS", f"{url} is not a valid https URL.", "Off loopback, clients need one.")


def page_of(url: str) -> str:
    return url.partition("#")[0].partition("?")[0]


def origin_of(url: str) -> str:
    """Whatever its query holds, and however long that is."""
    return uris.origin(page_of(url))
