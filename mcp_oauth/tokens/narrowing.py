"""Having the database find the families that some filters may name.

`endings.names` alone says which they do name. So a condition here may let too many through, and
must never leave one out: where a value's spelling is in doubt, there is no condition.
"""

import re
from collections.abc import Iterator
from typing import Any

from django.db.models import Q, TextField
from django.db.models.fields.json import KeyTextTransform
from django.db.models.functions import Cast, Lower
from django.db.models.lookups import Contains, Regex

from mcp_oauth.models import Revocation
from mcp_oauth.resources.address import ANY, Address

# What Python and the JSON of every database write alike.
_KEY = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_WORD = re.compile(r"(?!(True|False|None|-?[0-9]+e-[0-9]+|-?[0-9]{19,})$)[A-Za-z0-9_-]+")
_MOST_WORDS = 8  # SQLite refuses a statement with hundreds of conditions.


def owned(named: Revocation, client: str) -> Q:
    """For any model with a user, whose field for the client has that name."""
    lookups = {"user": named.user_id, f"{client}__client_id": named.client_id or None}
    return Q(**{lookup: value for lookup, value in lookups.items() if value is not None})


def families(named: Revocation) -> Q:
    return owned(named, "client") & _at(named.resource) & _holding(named.context or {})


def _at(url: str) -> Q:
    """A row has the URL as the settings spelled it when the family began."""
    if (address := Address.of(url)) is None:
        return Q(resource=url) if url else Q()
    path = Q()
    for segment in set(address.segments) - {ANY}:
        path &= Q(resource__contains=f"/{segment}/") | Q(resource__endswith=f"/{segment}")
    if path:
        path |= Q(resource__contains="%")
    if address.scheme == "http":  # Loopback has many names.
        return path
    # Not `icontains`, which on MariaDB follows the column's exact collation.
    return path & Q(Contains(Lower("resource"), address.origin.rpartition(ANY)[2]))


def _holding(wanted: dict[str, Any]) -> Q:
    found = Q(context__isnull=False) if wanted else Q()
    pairs = (
        (key, word) for key in filter(_KEY.fullmatch, wanted) for word in _words_in(wanted[key])
    )
    for key, word in list(dict.fromkeys(pairs))[:_MOST_WORDS]:
        text = Cast(KeyTextTransform(key, "context"), TextField())
        # The first is quick, and the second keeps 7 from finding 17.
        found &= Q(Contains(text, word), Regex(text, f"(^|[^A-Za-z0-9]){word}($|[^A-Za-z0-9])"))
    return found


def _words_in(value: object) -> Iterator[str]:
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _words_in(each)
    elif _WORD.fullmatch(str(value)):
        yield str(value)
