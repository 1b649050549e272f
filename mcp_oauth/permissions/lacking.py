"""Scopes that a call lacked. Some clients never ask for more, so consent offers these."""

from urllib.parse import urlsplit

from mcp_oauth.conf import Resource
from mcp_oauth.models import Client
from mcp_oauth.models.users import User
from mcp_oauth.storage.throttle import Memo
from mcp_oauth.strings import uris

_LACKING = Memo("scopes that a call lacked", seconds=86400)


def lately_lacking(user: User, client: Client, resource: Resource) -> set[str]:
    return _LACKING.noted(str(user.pk), _app(client), resource.url, among=resource.scopes)


def note_lacking(user: User, client_id: str, resource: Resource, lacking: list[str]) -> None:
    if client := Client.objects.filter(client_id=client_id).first():
        for name in lacking:
            _LACKING.note(str(user.pk), _app(client), resource.url, name)


def _app(client: Client) -> str:
    """Apps on the user's device may register anew at each sign-in, so they go by their looks.

    An impostor gains a ticked box, which it could have had by asking.
    """
    listed = client.redirect_uris.split()
    if client.is_operator_made or client.is_document or not all(map(uris.is_loopback, listed)):
        return client.client_id
    return repr((client.name, sorted({urlsplit(uri).path for uri in listed})))
