"""Scopes that a call lacked. Some clients never ask for more, so consent offers these."""

from mcp_oauth.conf import Resource
from mcp_oauth.models import Client
from mcp_oauth.models.users import User
from mcp_oauth.storage.throttle import Memo

# By a client's looks. An impostor gains a ticked box, which it could have had by asking.
_LACKING = Memo("scopes that a call lacked", seconds=86400)


def lately_lacking(user: User, client: Client, resource: Resource) -> set[str]:
    return _LACKING.noted(str(user.pk), client.looks, resource.url, among=resource.scopes)


def note_lacking(user: User, client_id: str, resource: Resource, lacking: list[str]) -> None:
    if client := Client.objects.filter(client_id=client_id).first():
        for name in lacking:
            _LACKING.note(str(user.pk), client.looks, resource.url, name)
